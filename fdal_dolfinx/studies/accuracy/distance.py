"""The relative L² distance between two solutions on any meshes, from points in every cell."""

from __future__ import annotations

import math

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.points import evaluate
from fdal_dolfinx.meshes.basis import basis_of, cofactors
from fdal_dolfinx.meshes.cells import geometry_element, is_simplex, owned_cell_nodes, points_of
from fdal_dolfinx.results.field import Located
from fdal_dolfinx.results.solution import Solution, with_materials
from fdal_dolfinx.support.parallel import bounds, global_sum

_FEWEST_POINTS = 20_000, 5_000
"""On the background, and on the body."""


class Samples:
    """A solution at random points; a regular rule would meet the zeros of the error."""

    def __init__(self, solution: Solution) -> None:
        """Collective; the meshes must lie where they were solved."""
        meshes = solution.u.function_space.mesh, solution.u2.function_space.mesh
        self._comm = meshes[0].comm
        outer, inner = map(_random_rule, meshes, _FEWEST_POINTS)
        self._points, self._weights = map(np.concatenate, zip(outer, inner, strict=True))
        self._own = self._values(solution)
        # The body has points of its own, however small it is.
        self._weights[: len(outer[1])] *= ~self._own.in_body[: len(outer[1])]

    def distance_to(self, other: Solution) -> float:
        """The norm of the difference, over the norm of the other solution. Collective."""
        own, theirs = self._own, self._values(other)
        # Between two versions of a surface, the fields are those of different materials.
        shared = (own.in_body == theirs.in_body) & np.isfinite(own.values + theirs.values).all(1)
        squares = [
            self._weights[shared] @ (values[shared] ** 2).sum(axis=1)
            for values in (own.values - theirs.values, theirs.values, own.values)
        ]
        difference, norm, own_norm = global_sum(self._comm, np.array(squares))
        return math.sqrt(difference / (norm or own_norm or 1))

    def typical_total(self, solution: Solution) -> float:
        """The mean size of the flux or the stress, times a section of the domain. Collective."""
        fluxes = with_materials(solution).fluxes(self._points, rims=False).values
        sizes = np.nan_to_num(np.linalg.norm(fluxes, axis=(1, 2)))
        lower, upper = bounds(self._comm, self._points)
        return float(self._comm.allreduce(self._weights @ sizes) / (upper - lower).max())

    def _values(self, solution: Solution) -> Located:
        field = with_materials(solution)
        found = field.values(self._points, rims=False)
        if field.solid is not None:
            return found
        # FD-DLM's answer is u, inside the body too.
        return found._replace(values=evaluate(solution.u, self._points).reshape(found.values.shape))


def _random_rule(mesh: Mesh, fewest: int) -> tuple[NDArray, NDArray]:
    """Points in each owned cell, and their weights."""
    dim, x = mesh.geometry.dim, points_of(mesh)[owned_cell_nodes(mesh)]
    each = math.ceil(fewest / mesh.topology.index_map(dim).size_global)
    reference = np.random.default_rng(mesh.comm.rank).random((len(x), dim, each))
    if is_simplex(mesh):
        reference = np.diff(np.sort(reference, axis=1), axis=1, prepend=0)
    jets = basis_of(geometry_element(mesh)).field_jets(x.mT, reference)
    weights = np.abs(cofactors(jets[:, 1:])[1]) * basix.cell.volume(mesh.basix_cell()) / each
    return jets[:, 0].mT.reshape(-1, dim), weights.ravel()
