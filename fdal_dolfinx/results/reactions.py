"""The heat or force that enters through each side of the background."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import la
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.geometry.boundary import NamedFacets
from fdal_dolfinx.geometry.facets import Facets
from fdal_dolfinx.meshes.basis import basis_of, inner_nodes, inner_weights
from fdal_dolfinx.meshes.borders import marked_on_any_rank, summed_over_ranks
from fdal_dolfinx.support.parallel import global_sum


@dataclass
class Reactions:
    """What the Dirichlet conditions supply, as (owned node of the background, component)."""

    held: NDArray
    forces: NDArray

    @classmethod
    def of(cls, space: FunctionSpace, held: NDArray, forces: NDArray) -> Reactions:
        """From a mask of a space's owned unknowns, and the forces on those that it chooses."""
        held = held.reshape(-1, space.dofmap.index_map_bs)
        by_node = np.zeros(held.shape)
        by_node[held] = forces
        return cls(held, by_node)


class SideFlux(dict[str, Any]):
    """Totals by side. The keys count each facet once; any other side can be looked up as well."""

    def __init__(self) -> None:
        super().__init__()
        self._by_name: dict[str, Any] = {}

    def add(self, facets: NamedFacets, totals: NDArray, first: Sequence[str] = ()) -> None:
        """Sum the totals of some zones by name; `first` are the names to prefer as keys."""
        self._by_name |= {name: totals[on].sum(axis=0) for name, on in facets.zones.items()}
        for name, on in facets.partition(first).items():
            self[name] = totals[on].sum(axis=0)

    def __missing__(self, side: Any) -> Any:
        alike = [name for name in self._by_name if name.casefold() == str(side).casefold()]
        if side not in self._by_name and len(alike) != 1:
            raise KeyError(f"No side {side!r}. Choose from: {', '.join(self._by_name)}.")
        return self._by_name[side if side in self._by_name else alike[0]]


def side_totals(
    space: FunctionSpace,
    boundary: NamedFacets,
    reactions: Reactions,
    loads: NDArray | float = 0.0,
    first: Sequence[str] = (),
) -> SideFlux:
    """The reactions by side, and under "interior" those off the boundary. Collective.

    Args:
        space: The background's space.
        boundary: Its sides.
        reactions: The nodal forces of the Dirichlet conditions.
        loads: What other conditions supply, as (zone, component).
        first: The names to prefer as keys, where sides overlap.
    """
    sharing = _Sharing(space, boundary)
    columns = zip(reactions.held.T, reactions.forces.T, strict=True)
    by_zone = np.column_stack([sharing.by_zone(held, forces) for held, forces in columns])
    totals = SideFlux()
    totals.add(boundary, (by_zone + loads).reshape(-1, *space.value_shape), first)
    inside = sharing.interior & reactions.held.any(axis=1)
    if space.mesh.comm.allreduce(int(inside.sum())):
        total = global_sum(space.mesh.comm, reactions.forces[inside].sum(axis=0))
        totals["interior"] = total.reshape(space.value_shape)[()]
    return totals


class _Sharing:
    """Shares the force on each node among the facets around it.

    Where two held zones meet, their fluxes differ. Each facet first takes the flux of those of
    its nodes that lie in one zone alone, and only what is left is shared by area.
    """

    def __init__(self, space: FunctionSpace, boundary: NamedFacets) -> None:
        self._comm, self._boundary = space.mesh.comm, boundary
        self._nodes, self._vector = boundary.nodes(space), la.vector(space.dofmap.index_map)
        self._weights = _basis_integrals(space, boundary.pairs)
        self._areas = self._weights.sum(axis=1, keepdims=True)
        index_map = space.dofmap.index_map
        self.interior = ~marked_on_any_rank(index_map, self._nodes)[: index_map.size_local]
        """Which owned nodes lie on no facet."""

    def by_zone(self, held: NDArray, forces: NDArray) -> NDArray:
        """The totals of one component, from its mask and forces on the owned nodes."""
        zone_of, forces = self._boundary.zone_of, self._on_facets(forces)
        on_held = self._on_facets(held).all(axis=1, keepdims=True)
        alone = self._in_one_zone(on_held)
        # A free side that is one cell high, between two held ones, has no node of its own.
        resolved = self._sum_by_zone(alone) > 0
        if resolved.any():
            on_held = on_held & resolved[zone_of, None]
            alone = self._in_one_zone(on_held)

        own_forces, own_areas = alone * forces, alone * self._around(on_held * self._weights)
        means = _ratio(self._sum_by_zone(own_forces), self._sum_by_zone(own_areas))
        known = own_areas.sum(axis=1) > 1e-6 * self._areas[:, 0]
        fluxes = _ratio(own_forces.sum(axis=1), own_areas.sum(axis=1))
        expected = on_held * np.where(known, fluxes, means[zone_of])[:, None] * self._weights
        # A node that is held on its own, as a point, belongs to all its facets.
        takers = self._areas * (on_held | (self._around(on_held) == 0))
        rest = (forces - self._around(expected)) * _ratio(takers, self._around(takers))
        return self._sum_by_zone(expected + rest)

    def _in_one_zone(self, chosen: NDArray) -> NDArray:
        """For each node of the chosen facets, whether all of those around it are of one zone."""
        zone = self._boundary.zone_of[:, None]
        count, total, squares = (self._around(chosen * zone**power) for power in range(3))
        return chosen & (count * squares == total**2)

    def _on_facets(self, owned: NDArray) -> NDArray:
        self._vector.array[: len(owned)] = owned
        self._vector.scatter_forward()
        return self._vector.array[self._nodes]

    def _around(self, values: NDArray) -> NDArray:
        """For each node of each facet, the sum of the values that all facets have at that node."""
        return summed_over_ranks(self._vector.index_map, self._nodes, values[..., None])[
            self._nodes, 0
        ]

    def _sum_by_zone(self, values: NDArray) -> NDArray:
        local = np.bincount(self._boundary.zone_of, values.sum(axis=1), self._boundary.count)
        return global_sum(self._comm, local.astype(float))


def _basis_integrals(space: FunctionSpace, pairs: NDArray) -> NDArray:
    """The integral over each facet of the basis functions of its nodes, as if it were flat."""
    facets, element = Facets.of(space.mesh, pairs), space.element.basix_element
    closures = np.array(element.entity_closure_dofs[space.mesh.topology.dim - 1])
    shape, degree = facets.shape, element.embedded_superdegree
    points = shape.into_cell(np.arange(len(closures)), inner_nodes(shape.cell, degree).T)
    integrals = basis_of(element).values(points) @ inner_weights(shape.cell, degree)
    scales = np.linalg.norm(facets.map(facets.in_cell(shape.centre)).area, axis=1)
    return scales * np.take_along_axis(integrals, closures, axis=1)[facets.sides]


def _ratio(numerators: NDArray, denominators: NDArray) -> NDArray:
    """Zero where the denominator is."""
    return numerators / np.where(denominators == 0, np.inf, denominators)
