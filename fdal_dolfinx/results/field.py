"""The physical field of a solution at any point: the body's inside it, and none in a hole."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.forms.expressions import Excess, excess_rows
from fdal_dolfinx.forms.given import Snapshot
from fdal_dolfinx.forms.material import Material, Materials
from fdal_dolfinx.geometry.cut.pieces import Outline
from fdal_dolfinx.geometry.locate import Finder
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.basis import basis_of, cofactors, physical_jets
from fdal_dolfinx.meshes.cells import geometry_element, points_of
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.records import batches

# A point this share of a cell inside a hole still counts as lying on its wall.
_RIM = 1e-4


class Located(NamedTuple):
    """Numbers at some points, a row for each."""

    values: NDArray
    """NaN in a hole, and outside the background."""
    in_body: NDArray
    outside: NDArray


class Description(NamedTuple):
    """What is known of a problem beyond its forms."""

    body_tags: MeshTags | None = None
    background_tags: MeshTags | None = None
    elastic: bool = False
    """Whether u is known to be a displacement."""
    plane_stress: bool = False
    absorbs: bool = False
    """Whether a reaction term takes up part of the sources."""
    flows: bool = False
    """Whether a flow carries part of them off."""


class PieceValues(NamedTuple):
    """Beside a thin body, each piece of a cut cell has a field of its own."""

    outline: Outline
    cells: NDArray
    """Those in which some piece's field is not u."""
    excess: NDArray
    """Each piece's coefficients less those of u, as (row of the cut, node, component)."""
    of_data: Excess
    """The same for the earlier solutions among the problem's data."""

    def rows_at(self, cells: NDArray, reference: NDArray) -> tuple[NDArray, NDArray]:
        """Which of some points, one in each cell, lie in `self.cells`, and their pieces."""
        chosen = np.isin(cells, self.cells)
        places = np.searchsorted(self.outline.cells, cells[chosen])
        return chosen, self.outline.rows_at(places, reference[chosen])


@dataclass(frozen=True, eq=False)
class Field:
    """Evaluates a solution with the meshes and the materials as they were when it was found."""

    u: fem.Function
    u2: fem.Function
    solid: NDArray | None
    """Which of the body's owned cells are no hole; None if the body only adds to the background."""
    materials: Callable[[], Materials]
    snapshot: Snapshot
    description: Description
    pieces: PieceValues | None = None
    void_outside: bool = False

    def values(self, points: NDArray, rims: bool = True) -> Located:
        """u, as (point, component); `rims` takes the time to include the walls of holes."""
        with self.snapshot.restored():
            jets, steps = self._physical(points, self._outer_jets, partial(_jets, self.u2), rims)
        back = np.insert(-steps, 0, 1, axis=1)
        return jets._replace(values=np.einsum("pcs,ps->pc", jets.values, back))

    def jets(self, points: NDArray) -> Located:
        """u and its gradient, as (point, component, slot)."""
        with self.snapshot.restored():
            return self._physical(points, self._outer_jets, partial(_jets, self.u2), False)[0]

    def in_body(self, points: NDArray, targets: NDArray | None = None) -> Located:
        """The same as `values`, but only at the points in the body, and so sooner.

        With `targets`, the field in the cell at each point is extended to its target.
        """
        with self.snapshot.restored():
            values, widths = self._on_body(points, partial(_jets, self.u2), targets)
        return Located(values[:, :, 0], np.isfinite(widths), np.zeros(len(points), bool))

    def fluxes(self, points: NDArray, rims: bool = True) -> Located:
        """β∇u, or the stress, as (point, component, axis)."""
        return self._responses(points, _respond, rims)

    def stresses(self, points: NDArray, rims: bool = True) -> Located:
        """The stress as (point, 3, 3), with σzz in a plane problem too."""
        if points.shape[1] == 3:
            return self.fluxes(points, rims)
        return self._responses(points, partial(_whole_stress, self.description.plane_stress), rims)

    def _responses(self, points: NDArray, respond: Callable, rims: bool) -> Located:
        """What `respond` makes of the material's response and the field's jet at each point."""
        outer, inner = self.materials()
        with self.snapshot.restored():
            if self.solid is None:
                return self._added_responses(points, respond)
            on_background = partial(
                _in_cells, respond, partial(_response, outer, pieces=self.pieces), self._outer_jets
            )
            on_body = partial(
                _in_cells, respond, partial(_response, inner), partial(_jets, self.u2)
            )
            return self._physical(points, on_background, on_body, rims)[0]

    def _outer_jets(self, cells: NDArray, reference: NDArray) -> NDArray:
        return _jets(self.u, cells, reference, self.pieces)

    @cached_property
    def _background(self) -> Finder:
        return Finder(self.u.function_space.mesh, find_grid(self.u.function_space.mesh))

    @cached_property
    def _body(self) -> Finder:
        return Finder(self.u2.function_space.mesh, find_grid(self.u2.function_space.mesh))

    def _physical(
        self, points: NDArray, outer: Callable, inner: Callable, rims: bool
    ) -> tuple[Located, NDArray]:
        """The answers, and how far each point was moved to get it out of a hole's wall."""
        found, widths = self._on_either_mesh(points, outer, inner)
        steps, dim = np.zeros_like(points), points.shape[1]
        # Where a corner of material juts into a hole, the axes may all run along its walls.
        diagonals = list(itertools.product((1, -1), repeat=dim))
        directions = np.vstack([np.eye(dim), -np.eye(dim), diagonals])
        # The true wall of a round shape may lie some way from its tiles.
        shape = shape_of(self.u2.function_space.mesh)
        reaches = [0.0, *([1.5 * shape.cut.deviation] if shape and shape.cut.deviation else [])]
        for reach, direction in itertools.product(reaches, directions) if rims else ():
            void = np.flatnonzero(~found.outside & np.isnan(found.values[:, 0, 0]))
            if not self.u.function_space.mesh.comm.allreduce(len(void)):
                break
            steps[void] = (reach + _RIM * widths[void, None]) * direction
            moved, _ = self._on_either_mesh(points[void] + steps[void], outer, inner)
            found.values[void] = moved.values
        return found, steps

    def _on_either_mesh(
        self, points: NDArray, outer: Callable, inner: Callable
    ) -> tuple[Located, NDArray]:
        """The answers, and the size of the body's cell at each point."""
        values, widths = self._on_body(points, inner)
        inside = np.isfinite(widths)
        if self.void_outside:
            widths[~inside] = self._background.widths(points[~inside])
            return Located(values, inside, np.isnan(widths)), widths
        values[~inside] = self._background.ask(points[~inside], outer)
        return Located(values, inside, ~inside & np.isnan(values[:, 0, 0])), widths

    def _on_body(
        self, points: NDArray, answer: Callable, targets: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """The answers of the solid cells, and the size of any cell, at points; NaN elsewhere."""

        def with_widths(cells: NDArray, reference: NDArray) -> NDArray:
            answers = answer(cells, reference)
            if self.solid is not None:
                answers[~self.solid[cells]] = np.nan
            widths = self._body.search.widths(cells)
            return np.insert(answers, answers.shape[2], widths[:, None], axis=2)

        answers = self._body.ask(points, with_widths, targets=targets)
        return answers[:, :, :-1], answers[:, 0, -1]

    def _added_responses(self, points: NDArray, respond: Callable) -> Located:
        """In FD-DLM the outer material lies under the body too, and acts on the body's field."""
        outer, inner = self.materials()
        jets = self._on_either_mesh(points, partial(_jets, self.u), partial(_jets, self.u2))[0]
        response = self._background.ask(points, partial(_response, outer))
        response[jets.in_body] += self._body.ask(points[jets.in_body], partial(_response, inner))
        return jets._replace(values=respond(response, jets.values))


def _jets(
    function: fem.Function, cells: NDArray, reference: NDArray, pieces: PieceValues | None = None
) -> NDArray:
    """A function's value and gradient at a point in each cell, as (cell, component, slot)."""
    space, mesh = function.function_space, function.function_space.mesh
    basis, geometry = basis_of(space.element.basix_element), basis_of(geometry_element(mesh))
    coefficients = function.x.array.reshape(-1, space.dofmap.index_map_bs)
    jets = np.empty((len(cells), 1 + basis.dim, coefficients.shape[1]))
    for batch in batches(len(cells), 4 * basis.size):
        x = points_of(mesh)[mesh.geometry.dofmaps[0][cells[batch]]]
        own = coefficients[space.dofmap.list[cells[batch]]]
        if pieces:
            chosen, found = pieces.rows_at(cells[batch], reference[batch])
            own[chosen] += pieces.excess[found]
        # Differences keep the digits of a small gradient on a large value.
        at = reference[batch].T
        inverse, determinant = cofactors(
            (geometry.jets(at)[1:].transpose(2, 0, 1) @ (x - x[:, :1]))[..., None]
        )
        table = basis.jets(at).transpose(2, 0, 1)
        first = own[:, :1] * basis.sums_to_one
        local = table @ (own - first)
        local[:, :1] += first
        jets[batch] = physical_jets(local[..., None], inverse[..., 0] / determinant[:, :, None])[
            ..., 0
        ]
    return jets.mT


def _response(
    material: Material, cells: NDArray, reference: NDArray, pieces: PieceValues | None = None
) -> NDArray:
    """The matrix that takes a jet, and then a one, to the flux: (cell, component, axis, ...)."""
    size, dim = material.space.dofmap.index_map_bs, material.basis.dim
    response = np.empty((len(cells), size, dim, size * (1 + dim) + 1))
    for batch in batches(len(cells), 30 * size**2):
        distinct, position = np.unique(cells[batch], return_inverse=True)
        densities = material.law, material.load
        samples = [density.sample(distinct)[position] for density in densities]
        if pieces and pieces.of_data:
            chosen, found = pieces.rows_at(cells[batch], reference[batch])
            for density, own in zip(densities, samples, strict=True):
                own[chosen] = density.sample(
                    cells[batch][chosen], excess_rows(pieces.of_data, found)
                )
        law, load = (
            density.at(own, reference[batch, :, None])[..., 0]
            for density, own in zip(densities, samples, strict=True)
        )
        response[batch, ..., :-1] = (
            law[:, :, :, 1:].transpose(0, 1, 3, 2, 4).reshape(len(law), size, dim, -1)
        )
        response[batch, ..., -1] = -load[:, :, 1:]
    return response


def _respond(response: NDArray, jets: NDArray) -> NDArray:
    flat = jets.reshape(len(jets), response.shape[-1] - 1)
    return np.einsum("pcaj,pj->pca", response[..., :-1], flat) + response[..., -1]


def _whole_stress(plane_stress: bool, response: NDArray, jets: NDArray) -> NDArray:
    """The 3×3 stress of a plane problem."""
    stress = _respond(response, jets)
    whole = np.pad(stress, [(0, 0), (0, 1), (0, 1)])
    if not plane_stress:
        # σxy responds to ∂uₓ/∂y, the third entry of the jet, with the shear modulus.
        shear, divergence = response[:, 0, 1, 2], np.einsum("pii->p", jets[:, :, 1:])
        # This form of σzz holds with a thermal strain too.
        whole[:, 2, 2] = np.einsum("pii->p", stress) / 2 - shear * divergence
    whole[np.isnan(stress[:, 0, 0])] = np.nan
    return whole


def _in_cells(
    respond: Callable, response: Callable, jets: Callable, cells: NDArray, reference: NDArray
) -> NDArray:
    return respond(response(cells, reference), jets(cells, reference))
