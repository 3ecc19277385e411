"""Sorts {side: condition} into fixed values, and terms on the surfaces of the two meshes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import combinations
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.material import FACETS, Sampled
from fdal_dolfinx.forms.subdomains import Subdomain
from fdal_dolfinx.geometry.boundary import Boundary, NamedFacets
from fdal_dolfinx.physics.conditions.body_surface import BodySurfaces
from fdal_dolfinx.physics.conditions.fixed import FixedValues, held_components
from fdal_dolfinx.physics.conditions.loads import (
    Convection,
    Flux,
    Inflow,
    Radiation,
    SurfaceLoad,
    SurfaceTerms,
    Traction,
)
from fdal_dolfinx.physics.model import Model
from fdal_dolfinx.physics.values.coefficients import Coefficients
from fdal_dolfinx.physics.values.iterate import ROOM_TEMPERATURE
from fdal_dolfinx.physics.values.kinds import is_sequence
from fdal_dolfinx.physics.values.nonlinear import Nonlinear
from fdal_dolfinx.physics.values.tags import spelled_as_in
from fdal_dolfinx.results.reactions import Reactions, SideFlux, side_totals
from fdal_dolfinx.support.parallel import global_max, global_min, global_sum

# The sharp method takes a transfer of any size on a hole's wall, and its limit is a fixed value.
# This one is infinite to rounding, in any units.
_HOLDING_TRANSFER = 1e100
# The share of the largest flux that rounding may cost.
_FLUX_ACCURACY = 1e-6
_STEFAN_BOLTZMANN = 5.670374419e-8


class NamedConditions:
    """The conditions of {side: condition}, which follow their values.

    A condition is a fixed value, a surface load, or a list of loads with at most one fixed value.
    A later side replaces the loads of earlier ones, and a later load also their fixed values.
    """

    def __init__(self, model: Model, given: Mapping[Any, Any]) -> None:
        """Collective."""
        self._model, self._given, space = model, given, model.spaces.background
        self._boundary = boundary = Boundary(space.mesh, model.arguments["facet_tags"])
        self._kinds = self._current_kinds()
        self._levels: list[tuple[Coefficients, Any]] = []
        """The values that the surroundings and the walls of holes have."""
        self._surfaces = BodySurfaces(model.spaces.body.mesh, model.tags)
        self._on_body = {side: name for side in given if (name := self._body_name(side))}
        self._on_background = {s: self._side_name(s) for s in given if s not in self._on_body}
        for side in given:
            self._check_kinds(side)

        self._refuse_replaced(boundary, self._on_background)

        fixed = self._fixed_values()
        nodes = {side: boundary.nodes_on(space, self._held_zones(side)) for side in fixed}
        self._dirichlet = FixedValues(space, nodes, fixed)
        self.bcs = self._dirichlet.bcs
        self.background = self._terms(space, boundary, self._on_background)
        self.body: SurfaceTerms | None = None
        if self._on_body:
            self._body_facets = self._surfaces.facets(self._on_body.values())
            self._refuse_replaced(self._body_facets, self._on_body)
            self.body = self._terms(model.spaces.body, self._body_facets, self._on_body)
            model.follow(self._check_body_surfaces)
        model.follow(self._refresh)

    def side_flux(
        self,
        reactions: Reactions,
        nodal_loads: Callable[[], NDArray],
        solution: NDArray,
        reactions_if_held: Callable[[NDArray], Reactions],
    ) -> SideFlux:
        """All that enters, by side. Collective.

        Args:
            reactions: Those of the fixed values.
            nodal_loads: As in `SurfaceTerms.totals`.
            solution: The same.
            reactions_if_held: All reactions, if these nodes were held at their solved values too.
        """
        space = self._model.spaces.background
        loads, rounding = self.background.totals(nodal_loads, solution)
        held = global_sum(space.mesh.comm, np.abs(reactions.forces).sum())
        # With a huge h, rounding swamps h (ambient - u). The flux is then that of a fixed value.
        lost = rounding.max(axis=1) > _FLUX_ACCURACY * max(np.abs(loads).max(), held)
        if lost.any():
            with self.background.left_out(lost):
                reactions = reactions_if_held(self._boundary.nodes_on(space, lost))
            loads[lost] = 0
        first = [name for name in reversed(self._on_background.values()) if name != "all"]
        totals = side_totals(space, self._boundary, reactions, loads, first)
        if self.body:
            loads = self.body.totals(nodal_loads, solution)[0].reshape(-1, *space.value_shape)
            totals.add(self._body_facets, loads, list(reversed(self._on_body.values())))
        return totals

    def levels(self) -> list[float]:
        """The mean of each ambient value, and of each value on a wall. Collective."""
        samples = [data.sampler(level)() for data, level in self._levels]
        sums = global_sum(self._model.comm, np.array([[s.sum(), s.size] for s in samples], float))
        return [total / count for total, count in sums]

    @contextmanager
    def left_out(self) -> Iterator[None]:
        """Take the loads on all surfaces out of the forms for a block."""
        with self.background.left_out(), self.body.left_out() if self.body else nullcontext():
            yield

    def _side_name(self, side: Any) -> str:
        """The side of the background that a number or a name in any letter case means."""
        sides = self._boundary.zones
        name = spelled_as_in(sides, self._boundary.name_of(side))
        if name not in sides:
            known = [known for known, zones in sides.items() if zones.any()]
            choices = ", ".join([*known, *self._surfaces.tags_named])
            raise InputError(f"Unknown side {side!r}. Choose from: {choices}.")
        self._boundary.require_facets(name)
        return str(name)

    def _body_name(self, side: Any) -> str | None:
        """The surface of the body that a key names, unless it names a side of the background."""
        sides, surfaces = self._boundary.zones, self._surfaces.tags_named
        name = spelled_as_in({*sides, *surfaces}, side)
        if name not in surfaces or (name in sides and not _loads(self._given[side])):
            return None
        if name in sides:
            raise InputError(
                f"{name} names both a side of the background and a part of the body. Rename one, "
                "or give the group's number, or 'body.' and the part's tag."
            )
        return str(name)

    def _check_kinds(self, side: Any) -> None:
        loads, fixed = _loads(self._given[side]), _values(self._given[side])
        vector = bool(self._model.spaces.background.value_shape)
        if any(isinstance(load, Traction) != vector for load in loads):
            raise InputError(
                f"The condition on {side} does not fit the problem: diffusion takes a flux, "
                "convection or radiation, and elasticity a traction."
            )
        if any(isinstance(value, Nonlinear) for value in fixed):
            raise InputError(
                f"The fixed value on {side} cannot be Nonlinear. For a flux that depends on u, "
                "give Flux(Nonlinear(...))."
            )
        partly_free = all(is_sequence(v) and any(entry is None for entry in v) for v in fixed)
        if len(fixed) > 1 or (loads and not (partly_free and (vector or not fixed))):
            raise InputError(
                f"The side {side} has both a fixed value and a load, which would do nothing. Drop "
                "one, or leave the loaded components free."
            )

    def _refuse_replaced(self, facets: NamedFacets, names: Mapping[Any, str]) -> None:
        """A condition that one later side replaces wholly is most likely in the wrong order."""
        for side, later in combinations(names, 2):
            covered = facets.zones[names[later]][facets.zones[names[side]]].all()
            if covered and (_loads(self._given[side]) or _loads(self._given[later])):
                raise InputError(
                    f"The condition on {later} replaces that on {side}, since the later one holds. "
                    "Give the wider side first, or both conditions under one name."
                )

    def _current_kinds(self) -> list[tuple[Any, list[tuple], list[list[int]]]]:
        """For each side, the kinds of its loads and the components that it holds."""
        size = self._model.spaces.background.value_size
        kinds = [
            (side, [*map(_kind, _loads(given))], [held_components(v, size) for v in _values(given)])
            for side, given in self._given.items()
        ]
        # Among fixed values alone, the order may change.
        return kinds if any(loads for _, loads, _ in kinds) else sorted(kinds, key=repr)

    def _require_same_kinds(self) -> None:
        if not self._model.comm.allreduce(self._current_kinds() == self._kinds, MPI.LAND):
            raise InputError(
                "bcs now holds other sides, components or kinds of condition than when the problem "
                "was created. Change only the values in it, or create a new problem."
            )

    def _fixed_values(self) -> dict[Any, Any]:
        """Those on the background's sides."""
        sides = [side for side in self._given if side not in self._on_body]
        return {side: value for side in sides for value in _values(self._given[side])}

    def _refresh(self) -> None:
        self._require_same_kinds()
        self._boundary.require_unmoved(self._on_background.values())
        self._dirichlet.update(self._fixed_values())

    def _check_body_surfaces(self) -> None:
        solid, facets = self._model.solid_cells(), self._body_facets
        last = _last_sides(facets, self._on_body)
        for side, name in self._on_body.items():
            self._surfaces.refuse_inner_walls(name, solid)
            zones = [zone for zone, holder in last.items() if holder == side]
            behind = facets.pairs[np.isin(facets.zone_of, zones), 0]
            is_solid = facets.mesh.comm.allreduce(bool(solid[behind].any()), MPI.LOR)
            if is_solid and _values(self._given[side]) and not self._model.is_void_outside():
                raise InputError(
                    f"The surface {side} has material behind it, and only the wall of a hole takes "
                    "a fixed value. Make that part a hole (method='sharp' and a material of 0), "
                    "which gives the same field outside it."
                )

    def _held_zones(self, side: Any) -> NDArray:
        """A side's zones, less those that a later side loads."""
        sides, zones = list(self._on_background), self._boundary.zones
        held = zones[self._on_background[side]].copy()
        for later in sides[sides.index(side) + 1 :]:
            if _loads(self._given[later]):
                held &= ~zones[self._on_background[later]]
        return held

    def _terms(
        self, space: fem.FunctionSpace, facets: NamedFacets, names: Mapping[Any, str]
    ) -> SurfaceTerms:
        last = _last_sides(facets, names)
        inflows = {
            side: self._inflow(side, space, facets.pairs[facets.zones[name][facets.zone_of]])
            for side, name in names.items()
            if _loads(self._given[side]) or side in self._on_body
        }
        by_zone = {zone: inflows[side] for zone, side in sorted(last.items()) if side in inflows}
        return SurfaceTerms(space, facets, by_zone)

    def _inflow(self, side: Any, space: fem.FunctionSpace, pairs: NDArray) -> Inflow:
        """The sum of a side's loads, and on the body of its fixed value."""
        data = self._model.on_body if side in self._on_body else self._model.on_background

        def following(index: int, attribute: str, name: str, shape: tuple = ()) -> Any:
            def read() -> Any:
                self._require_same_kinds()
                return getattr(_loads(self._given[side])[index], attribute)

            degree = space.ufl_element().embedded_superdegree
            return data.following(read, f"{name} on {side}", [shape], degree)

        def on_facets(expression: Any) -> Any:
            return self._model.iterate.on_surface(expression, pairs, side in self._on_body)

        def require(expression: Any, most: float, refusal: str) -> None:
            terms = [(Subdomain.everywhere(), on_facets(expression))]
            values = Sampled(space.mesh, terms, (), FACETS, 1)
            self._model.follow(partial(_check_range, space.mesh.comm, values, pairs, most, refusal))

        supplies, transfers = [], []
        for index, load in enumerate(_loads(self._given[side])):
            if isinstance(load, Convection):
                h = following(index, "h", "Convection's h")
                require(
                    h, np.inf, f"Convection's h on {side} must be zero or positive, and finite."
                )
                ambient = following(index, "ambient", "The ambient value")
                self._levels.append((data, ambient))
                transfers.append(h)
                supplies.append(h * ambient)
            elif isinstance(load, Radiation):
                emissivity = following(index, "emissivity", "The emissivity")
                ambient = following(index, "ambient", "The ambient value")
                require(
                    emissivity, 1 + 1e-12, f"The emissivity on {side} must lie between 0 and 1."
                )
                require(
                    ambient,
                    np.inf,
                    f"Radiation on {side} needs an ambient value in kelvin, 0 or more.",
                )
                self._levels.append((data, ufl.max_value(ambient, ROOM_TEMPERATURE)))
                self._model.iterate.radiates = True
                # The tangent of u⁴ at the last iterate.
                u = data.expression(Nonlinear(lambda u: ufl.max_value(u, 0)), "Radiation", [()])
                transfers.append(4 * _STEFAN_BOLTZMANN * emissivity * u**3)
                supplies.append(_STEFAN_BOLTZMANN * emissivity * (ambient**4 + 3 * u**4))
            elif isinstance(load, Flux):
                supplies.append(following(index, "value", "The flux"))
            else:
                if load.value is not None or load.pressure is None:
                    shape = tuple(space.value_shape)
                    supplies.append(following(index, "value", "The traction", shape))
                if load.pressure is not None:
                    inward = self._into_material(side, space.mesh)
                    supplies.append(following(index, "pressure", "The pressure") * inward)
        if side in self._on_body and _values(self._given[side]):
            transfer, value = self._holding(side, space)
            self._levels.append((data, value))
            supplies.append(transfer * value)
            transfers.append(transfer)
        transfer = on_facets(sum(transfers[1:], transfers[0])) if transfers else None
        return Inflow(on_facets(sum(supplies[1:], supplies[0])), transfer)

    def _into_material(self, side: Any, mesh: Mesh) -> Any:
        """The normal along which a pressure pushes: off a body, unless that stands in a void."""
        normal, model = ufl.FacetNormal(mesh), self._model
        if side not in self._on_body or not model.shapes:
            return normal if side in self._on_body else -normal
        signs = fem.Function(fem.functionspace(mesh, ("DG", 0)))

        def update() -> None:
            is_pushed = model.is_void_outside() & model.solid_cells()
            signs.x.array[signs.function_space.dofmap.list[:, 0]] = np.where(is_pushed, -1, 1)

        model.follow(update)
        return signs * normal

    def _holding(self, side: Any, space: fem.FunctionSpace) -> tuple[Any, Any]:
        """The transfer that holds a hole's wall at a fixed value, and that value."""
        shape, size = tuple(space.value_shape), space.dofmap.index_map_bs
        held = held_components(_values(self._given[side])[0], size)

        def read() -> Any:
            self._require_same_kinds()
            value = _values(self._given[side])[0]
            entries = value if is_sequence(value) else [value]
            entries = [0.0 if entry is None else entry for entry in entries]
            return entries[0] if len(entries) == 1 else entries

        degree = space.ufl_element().embedded_superdegree
        value = self._model.on_body.following(read, f"The value on {side}", [shape, ()], degree)
        if value.ufl_shape != shape:
            value = ufl.as_vector([value] * size)
        entries = np.diag(_HOLDING_TRANSFER * np.isin(range(size), held))
        return fem.Constant(space.mesh, entries.reshape(shape * 2)), value


def _last_sides(facets: NamedFacets, names: Mapping[Any, str]) -> dict[int, Any]:
    """For each zone that has a condition, the side whose condition holds there."""
    return {
        int(zone): side
        for side, name in names.items()
        for zone in np.flatnonzero(facets.zones[name])
    }


def _check_range(comm: MPI.Comm, data: Sampled, pairs: NDArray, most: float, refusal: str) -> None:
    values = np.nan_to_num(data.sample(pairs), nan=-1.0, posinf=np.inf)
    if global_min(comm, values) < 0 or global_max(comm, values) >= most:
        raise InputError(refusal)


def _kind(load: SurfaceLoad) -> tuple:
    return type(load), [value is None for value in vars(load).values()]


def _entries(condition: Any) -> list[Any]:
    several = is_sequence(condition) and any(isinstance(e, SurfaceLoad) for e in condition)
    return list(condition) if several else [condition]


def _loads(condition: Any) -> list[SurfaceLoad]:
    return [entry for entry in _entries(condition) if isinstance(entry, SurfaceLoad)]


def _values(condition: Any) -> list[Any]:
    return [entry for entry in _entries(condition) if not isinstance(entry, SurfaceLoad)]
