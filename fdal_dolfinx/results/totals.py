"""What each body comes to: its measure, centroid and flux, and the values of the field in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.assembly.modes import RigidModes
from fdal_dolfinx.assembly.vectors import set_owned
from fdal_dolfinx.geometry.locate import tabulate
from fdal_dolfinx.geometry.shapes.body import ShapeBody, shape_of
from fdal_dolfinx.meshes.basis import basis_of, inner_nodes
from fdal_dolfinx.meshes.borders import NO_TAG, tag_of_each_cell
from fdal_dolfinx.meshes.cells import CellMaps, determinant, dof_points
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.support.parallel import global_sum
from fdal_dolfinx.support.records import batches


@dataclass
class BodyTotals:
    """A row for each body."""

    measures: NDArray
    centres: NDArray
    flux: NDArray


def body_totals(
    space: fem.FunctionSpace, bodies: Bodies, weights: NDArray, forces: NDArray
) -> BodyTotals:
    """Measures, centroids and net forces, from each owned node's measure and force."""
    size, labels = space.dofmap.index_map_bs, bodies.labels[: len(weights)]
    moments = weights[:, None] * dof_points(space)[: len(weights)]
    columns = np.column_stack([weights, moments, forces.reshape(-1, size)])
    sums = np.array([np.bincount(labels, column, bodies.total) for column in columns.T], float).T
    measures, moments, flux = np.split(global_sum(space.mesh.comm, sums), [1, -size], axis=1)
    return BodyTotals(measures[:, 0], moments / measures, flux.reshape(-1, *space.value_shape))


class Values(NamedTuple):
    """Of u in a body or a tag, or a row for each of several; by component, and NaN in a hole."""

    mean: NDArray
    min: NDArray
    max: NDArray


class Averages:
    """Keeps the integrals of the basis functions, so that each further solve costs little."""

    def __init__(
        self,
        space: fem.FunctionSpace,
        modes: RigidModes,
        solid: NDArray | None,
        tags: MeshTags | None,
    ) -> None:
        """`solid` chooses the owned cells that are no hole. Collective."""
        mesh, element = space.mesh, space.ufl_element()
        self._space, self._body_count = space, modes.bodies
        tag_of = tag_of_each_cell(mesh, tags)
        cells = np.arange(len(tag_of)) if solid is None else np.flatnonzero(solid)
        self._nodes = space.dofmap.list[cells]

        labels = fem.Function(space)
        set_owned(labels, modes.labels)
        self._body_of = labels.x.array[self._nodes[:, 0] * space.dofmap.index_map_bs].astype(int)
        present = np.unique(np.concatenate(mesh.comm.allgather(np.unique(tag_of))))
        names = {tag: name for name, tag in getattr(tags, "names", {}).items()}
        names[NO_TAG] = "untagged"
        self._tag_names = [names.get(tag, str(tag)) for tag in present.tolist()]
        self._tag_of = np.searchsorted(present, tag_of[cells])

        self._shape, self._cells = shape_of(mesh), cells
        self._integrals, self._measures = np.empty(self._nodes.shape), np.empty(len(cells))
        degree, maps = element.embedded_superdegree, CellMaps(mesh)
        points, weights = basix.make_quadrature(mesh.basix_cell(), degree + 1)
        points = inner_nodes(mesh.basix_cell(), 2 * degree) if self._shape else points
        table = tabulate(space, points)
        for batch in batches(len(cells), 12 * len(points)):
            chosen = cells[batch]
            if self._shape:
                measures = self._shape.weights(chosen) * self._shape.maps(chosen).scales[:, None]
            else:
                measures = weights * np.abs(determinant(maps.push_forward(chosen, points)[1]))
            self._integrals[batch], self._measures[batch] = measures @ table, measures.sum(axis=1)
        # An element with a bubble claims no degree.
        degree = max(element.embedded_subdegree, 1)
        lattice = basix.create_lattice(
            mesh.basix_cell(), degree, basix.LatticeType.equispaced, True
        )
        self._at_nodes = tabulate(space, lattice)

    def of(self, u2: fem.Function) -> tuple[Values, dict[str, Values]]:
        """The values by body, and by tag if there are several tags. Collective."""
        rows = u2.x.array.reshape(-1, self._space.dofmap.index_map_bs)[self._nodes]
        nodal = np.tensordot(self._at_nodes, rows, (1, 1))
        by_cell = np.einsum("cn,cnk->ck", self._integrals, rows), nodal.min(0), nodal.max(0)
        if self._shape:
            self._limit_to_pieces(self._shape, rows, *by_cell[1:])
        by_body = self._grouped(self._body_of, self._body_count, *by_cell)
        if len(self._tag_names) < 2:
            return by_body, {}
        by_tag = self._grouped(self._tag_of, len(self._tag_names), *by_cell)
        return by_body, dict(zip(self._tag_names, map(Values, *by_tag), strict=True))

    def _limit_to_pieces(
        self, shape: ShapeBody, rows: NDArray, least: NDArray, most: NDArray
    ) -> None:
        """In a cut cell, the extremes are those at the nodes in the piece, and on its surface."""
        count, basis = (
            np.searchsorted(self._cells, len(shape.pieces)),
            basis_of(self._space.element.basix_element),
        )
        cells, held = self._cells[:count], shape.held[self._cells[:count], :, None]
        least[:count] = np.where(held, rows[:count], np.inf).min(axis=1)
        most[:count] = np.where(held, rows[:count], -np.inf).max(axis=1)
        owners, reference = shape.surface_points
        solid = np.flatnonzero(np.isin(owners, cells))
        for batch in batches(len(solid), basis.size * reference.shape[2]):
            row = np.searchsorted(cells, owners[solid[batch]])
            values = basis.values(reference[solid[batch]]).mT @ rows[row]
            np.minimum.at(least, row, values.min(axis=1))
            np.maximum.at(most, row, values.max(axis=1))

    def _grouped(
        self, groups: NDArray, count: int, integrals: NDArray, least: NDArray, most: NDArray
    ) -> Values:
        comm = self._space.mesh.comm
        sums = [np.bincount(groups, terms, count) for terms in (self._measures, *integrals.T)]
        measures, *totals = global_sum(comm, np.array(sums, float))
        peaks = np.full((2 * len(totals), count), -np.inf)
        for peak, values in zip(peaks, np.hstack([-least, most]).T, strict=True):
            np.maximum.at(peak, groups, values)
        comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        peaks[:, measures == 0] = measures[measures == 0] = np.nan
        columns = totals / measures, -peaks[: len(totals)], peaks[len(totals) :]
        return Values(*(column.T.reshape(count, *self._space.value_shape) for column in columns))
