"""From the sharp system's solution to the fields and the totals that users see."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.assembly.body_forces import Forces
from fdal_dolfinx.assembly.offset import beyond_rounding, body_resistance, find_offset, with_offset
from fdal_dolfinx.assembly.system import Parts
from fdal_dolfinx.assembly.vectors import mass_times
from fdal_dolfinx.meshes.basis import inner_nodes
from fdal_dolfinx.methods.base import Result
from fdal_dolfinx.methods.sharp.geometry import Geometry
from fdal_dolfinx.methods.sharp.matrices import Assembly
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.methods.sharp.shapes.geometry import ShapeGeometry
from fdal_dolfinx.methods.sharp.system import SharpSystem
from fdal_dolfinx.methods.sharp.transfers import embedding
from fdal_dolfinx.results.field import PieceValues
from fdal_dolfinx.results.reactions import Reactions
from fdal_dolfinx.results.totals import body_totals
from fdal_dolfinx.support.linalg import Owner, diagonal, times
from fdal_dolfinx.support.parallel import global_sum


class Loads(NamedTuple):
    """The loads before any Dirichlet condition, for the field less an offset."""

    background: NDArray
    body: NDArray
    interface: NDArray
    """On the unknowns of both meshes."""
    offset: NDArray = np.zeros(1)
    """A constant or a rigid motion, on the unknowns of both meshes."""

    @property
    def total(self) -> NDArray:
        """The sum of the three loads."""
        return np.append(self.background, self.body) + self.interface

    def less_offset(self, system: SharpSystem, forces: Forces, given: NDArray) -> Loads:
        """Take out the offset that these loads and Dirichlet values suggest. Collective."""
        comm, count = system.comm, len(self.background)
        on_A, on_A2, on_interface = map(diagonal, (system.A, system.A2, system.interface))
        # However stiff the body, the interface's terms are of the size of the softer side.
        row_sizes = np.abs(on_interface) + np.append(on_A, np.minimum(on_A2, system.unit))

        def resistance(motion: NDArray) -> Loads:
            return Loads(
                beyond_rounding(comm, times(system.A, motion[:count]), on_A, motion),
                body_resistance(system, forces, motion[count:]),
                beyond_rounding(comm, times(system.interface, motion), row_sizes, motion),
            )

        stiffness = np.abs(np.append(on_A, on_A2) + on_interface) * ~system.free
        offset = find_offset(system, given, stiffness, self.total, lambda z: resistance(z).total)
        if offset is None:
            return self._replace(offset=np.zeros(len(given)))
        resisted = resistance(offset)
        return Loads(
            self.background - resisted.background,
            self.body - resisted.body,
            self.interface - resisted.interface,
            offset,
        )


class SharpResults:
    """Reads the solutions of one system, for one load."""

    def __init__(self, assembly: Assembly, loads: Loads) -> None:
        self.geometry, self.system, self.fixed = assembly.geometry, assembly.system, assembly.fixed
        (self.outer, self.body), self.numbering = assembly.regions, assembly.numbering
        self.loads, self.body_force = loads, assembly.forces.on_modes

    def of(self, values: Parts[NDArray], multiplier_space: fem.FunctionSpace) -> Result:
        """The fields and the totals of a solution."""
        x = np.append(values.background, values.body)
        pulls = times(self.system.interface, x) - self.loads.interface
        on_background, on_body = np.split(pulls, [len(values.background)])
        intake = self._intake(values.body)
        inner_forces = self._inner_forces(values.body, on_body, intake)
        reactions = self._reactions(values.background, on_background, inner_forces)
        values = with_offset(values, self.loads.offset * (self.system.free | self.fixed.given))
        if self.system.singular:
            values = self._without_null_modes(values)
        measures, body_space = self.geometry.nodal_measures, self.geometry.body_space
        u = self._background(values)
        return Result(
            values=Parts(
                u,
                values.body,
                per_area(-on_body, self.geometry, body_space, multiplier_space),
            ),
            totals=body_totals(
                self.geometry.body_space, self.geometry.particles.bodies, measures, intake
            ),
            reactions=reactions,
            physical=physical_values(
                u, ~self.geometry.under_body.found, values.body, self.outer, self.body
            ),
            solid=self.body.filled,
            void_outside=self.outer.is_void,
            unknowns=values,
            pieces=piece_values(self.outer, self.numbering, values.background),
        )

    def _without_null_modes(self, values: Parts[NDArray]) -> Parts[NDArray]:
        """Of the solutions of a singular problem, the one orthogonal in L² to the modes."""
        rigid, combinations = self.system.modes, self.system.null_modes
        outer, inner = rigid.background @ combinations, rigid.body @ combinations
        on_background = np.column_stack([self._outer_mass_times(mode) for mode in outer.T])
        weighted = np.vstack(
            [on_background * (not self.outer.is_void), self.body.mass_times(inner)]
        )
        weighted *= self.system.free[:, None]
        null, x = np.vstack([outer, inner]), np.append(values.background, values.body)
        gram = global_sum(self.system.comm, weighted.T @ null)
        amounts = np.linalg.solve(gram, global_sum(self.system.comm, weighted.T @ x))
        background, body = np.split(x - self.system.free * (null @ amounts), [len(outer)])
        return values._replace(background=background, body=body)

    def _background(self, values: Parts[NDArray]) -> NDArray:
        """u, with the body's values at the nodes that belong to no cell outside it."""
        u = self.numbering.without_copies(values.background)
        known = (self.system.free | self.fixed.given)[: len(u)]
        return np.where(known, u, self.geometry.under_body.values(values.body))

    def _intake(self, u2: NDArray) -> NDArray:
        """Nodal terms that add up, on each body, to what it absorbs less its sources."""
        if not self.system.body_symmetric:
            return self.body_force(u2) - self.loads.body
        size = self.system.block_size
        # A₂ meets the translations, not u₂, whose errors a huge stiffness would magnify.
        absorbed = [
            (self.body_force(translation) * u2).reshape(-1, size).sum(axis=1)
            for translation in self.system.modes.body.T[:size]
        ]
        return np.column_stack(absorbed).ravel() - self.loads.body

    def _reactions(self, u: NDArray, pulls: NDArray, inner_forces: NDArray) -> Reactions:
        outer_forces = times(self.system.A, u) + pulls - self.loads.background
        held, forces = self.fixed.on_sides, self.fixed.reactions(outer_forces, inner_forces)
        return Reactions.of(self.geometry.space, held, forces[held])

    def _inner_forces(self, u2: NDArray, pulls: NDArray, intake: NDArray) -> NDArray:
        """A stiff body's own forces are inexact, so its balance sets their sum."""
        held, size = self.fixed.given[len(self.loads.background) :], self.system.block_size
        if not self.system.comm.allreduce(int(held.sum())):
            return np.zeros(len(u2))
        forces = held * (self.body_force(u2) + pulls - self.loads.body)
        groups = self.system.modes.labels * size + np.arange(len(u2)) % size
        sums = [
            np.bincount(groups, v, self.system.modes.bodies * size)
            for v in (intake + pulls - forces, held)
        ]
        missing, counts = global_sum(self.system.comm, np.array(sums, float))
        forces += (missing / np.maximum(counts, 1))[groups]
        return held * forces

    def _outer_mass_times(self, values: NDArray) -> NDArray:
        assert self.outer.partial is not None
        material, numbering, cut = self.outer.material, self.numbering, self.geometry.cut
        own, nodes = numbering.without_copies(values)[:, None], self.outer.partial.nodes
        uncut = numbering.with_copies(mass_times(material.space, own, cut.uncut)[:, 0], 0)
        table = material.basis.values(inner_nodes(material.basis.cell, 2 * material.basis.degree).T)
        masses = (table * (cut.weights * cut.maps.scales[:, None])[:, None]) @ table.T
        return (
            uncut
            + numbering.summed(nodes, masses @ numbering.gathered(values, nodes))[: len(uncut)]
        )


def piece_values(outer: Region, numbering: Numbering, values: NDArray) -> PieceValues | None:
    """From the background's unknowns, how each piece's field differs from u. Collective."""
    partial = outer.partial
    if partial is None or partial.pieces is None or not numbering.has_copies:
        return None
    own = numbering.gathered(values, partial.nodes)
    excess = own - numbering.gathered(values, outer.nodes(partial.cut.cells))
    return PieceValues(
        partial.pieces.outline,
        np.unique(partial.cut.cells[partial.divided]),
        excess,
        dict(outer.data_excess),
    )


def physical_values(
    u: NDArray, outside: NDArray, u2: NDArray, outer: Region, body: Region
) -> NDArray:
    """The values at the nodes that lie in the material of their own mesh. Collective."""
    size = outer.material.space.dofmap.index_map_bs
    return np.vstack([u.reshape(-1, size)[outside & (not outer.is_void)], body.real_values(u2)])


def per_area(
    forces: NDArray,
    geometry: Geometry | ShapeGeometry,
    body_space: fem.FunctionSpace,
    linear: fem.FunctionSpace,
) -> NDArray:
    """Nodal forces on the body's boundary as a flux or traction at its vertices."""
    if linear is not body_space:
        with Owner() as own:
            forces = times(own(embedding(linear, body_space)), forces, transpose=True)
    if isinstance(geometry, ShapeGeometry):
        return geometry.per_area(forces, linear)
    areas = np.repeat(geometry.vertex_areas(linear), body_space.dofmap.index_map_bs)
    on_boundary = areas > 1e-9 * areas.max(initial=0)
    return np.where(on_boundary, forces / np.where(on_boundary, areas, 1), 0)
