"""The geometry of many cells at once: maps to and from the reference cell, and sizes."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import CellType, Mesh
from numpy.typing import NDArray

from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import basis_of, cofactors


def is_simplex(mesh: Mesh) -> bool:
    """Whether the cells are triangles or tetrahedra."""
    return mesh.topology.cell_type in (CellType.triangle, CellType.tetrahedron)


def points_of(mesh: Mesh) -> NDArray:
    """The geometry nodes, without the padding column of a 2D mesh."""
    return mesh.geometry.x[:, : mesh.geometry.dim]


def owned_cell_nodes(mesh: Mesh) -> NDArray:
    """The geometry nodes of each cell that this rank owns; the vertices come first."""
    return mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element that maps the reference cell to the cells."""
    cmap = mesh.geometry.cmaps[0]
    return _lagrange(mesh.basix_cell(), cmap.degree, basix.LagrangeVariant(cmap.variant))


@functools.cache
def _lagrange(
    cell: basix.CellType, degree: int, variant: basix.LagrangeVariant
) -> basix.finite_element.FiniteElement:
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


def dof_points(space: FunctionSpace) -> NDArray:
    """Where the owned and ghost nodes of a space lie; at vertices, without DOLFINx's rounding."""
    mesh, dofs = space.mesh, space.dofmap.list
    if dofs.shape[1] == mesh.geometry.dofmaps[0].shape[1] and mesh.geometry.cmaps[0].degree == 1:
        index_map = space.dofmap.index_map
        node = np.empty(index_map.size_local + index_map.num_ghosts, np.int32)
        if np.array_equal(space.element.interpolation_points, basix.geometry(mesh.basix_cell())):
            node[dofs] = mesh.geometry.dofmaps[0]
            return points_of(mesh)[node]
    return space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]


def determinant(matrices: NDArray) -> NDArray:
    """Determinants of 2×2 or 3×3 matrices; LAPACK is ten times slower at this size."""
    m = matrices
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    return np.einsum("...i,...i->...", m[..., 0], np.cross(m[..., 1], m[..., 2]))


def inverse(matrices: NDArray) -> NDArray:
    """Inverses of a list of 2×2 or 3×3 matrices."""
    adjugates, determinants = cofactors(matrices.mT[..., None])
    return np.ascontiguousarray(adjugates[..., 0] / determinants[..., None])


class CellMaps:
    """The maps from the reference cell to the cells that a rank owns."""

    def __init__(self, mesh: Mesh) -> None:
        self.nodes = owned_cell_nodes(mesh)
        self.simplex = is_simplex(mesh)
        self._x = points_of(mesh)
        self._element = geometry_element(mesh)
        self._vertices = basix.geometry(mesh.basix_cell())
        self._edges = np.array(basix.topology(mesh.basix_cell())[1])
        self.midpoint = self._vertices.mean(axis=0, keepdims=True)

    def _relative(self, cells: NDArray) -> tuple[NDArray, NDArray]:
        """A vertex of each cell and the nodes seen from it, which keeps digits far from 0."""
        x = self._x[self.nodes[cells]]
        return x[:, 0], x - x[:, :1]

    def push_forward(self, cells: NDArray, reference: NDArray) -> tuple[NDArray, NDArray]:
        """The same reference points in each cell, as (cell, point, axis), and the Jacobians."""
        origin, x = self._relative(cells)
        table = self._element.tabulate(1, reference)[..., 0]
        mapped = np.tensordot(x, table, axes=(1, 2)).transpose(0, 3, 1, 2)
        return origin[:, None] + mapped[..., 0], mapped[..., 1:]

    def pull_back(self, cells: NDArray, points: NDArray) -> NDArray:
        """The reference coordinates of each point in its cell; NaN where Newton's method fails."""
        distinct, among_distinct = np.unique(cells, return_inverse=True)
        origin, x = self._relative(distinct)
        maps, target = basis_of(self._element).polynomials(x.mT), points - origin[among_distinct]
        reference = np.empty(target.shape)
        arguments = maps, self.midpoint, len(cells), among_distinct, target, reference
        library.call("invert_maps", target.shape[1], *arguments)
        return reference

    def distance_outside(self, reference: NDArray) -> NDArray:
        """How far reference points lie outside the reference cell; negative inside."""
        beyond = reference.sum(axis=1) if self.simplex else reference.max(axis=1)
        return np.nan_to_num(np.maximum(beyond - 1, -reference.min(axis=1)), nan=np.inf)

    def lengths(self, cells: NDArray) -> NDArray:
        """The longest edge along each reference axis; on a simplex, the longest of all."""
        ends = self._x[self.nodes[cells][:, self._edges]]
        lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)
        along = np.diff(self._vertices[self._edges], axis=1)[:, 0].T != 0
        return np.column_stack([lengths[:, edges | self.simplex].max(axis=1) for edges in along])

    def widths(self, cells: NDArray) -> NDArray:
        """The least height of each cell, taken at its centre."""
        gradients = inverse(self.push_forward(cells, self.midpoint)[1][:, 0])
        if self.simplex:
            gradients = np.concatenate([gradients, gradients.sum(axis=1, keepdims=True)], axis=1)
        return 1 / np.linalg.norm(gradients, axis=2).max(axis=1)

    def spacings(self, cells: NDArray) -> NDArray:
        """How far apart the vertices are around each cell, in the direction where they are closest.

        A sliver says little about that, so a simplex is judged by its volume unless it is flat.
        """
        if not self.simplex:
            return self.widths(cells)
        volumes = np.abs(determinant(self.push_forward(cells, self.midpoint)[1][:, 0]))
        return np.minimum(volumes ** (1 / self._x.shape[1]), 3 * self.widths(cells))


def flat_cells(mesh: Mesh) -> NDArray:
    """The owned cells that are far thinner than they are long."""
    maps = CellMaps(mesh)
    cells = np.arange(len(maps.nodes))
    return cells[maps.lengths(cells).max(axis=1) > 8 * maps.widths(cells)]


@dataclass
class AffineCells:
    """x = origin + jacobian X, in boxes or straight simplices. Points are (cell, axis, point)."""

    origin: NDArray
    jacobian: NDArray
    inverse: NDArray

    @classmethod
    def of(cls, mesh: Mesh, cells: NDArray) -> AffineCells:
        """The maps of some cells of a mesh."""
        dim = mesh.geometry.dim
        along_axes = range(1, dim + 1) if is_simplex(mesh) else 2 ** np.arange(dim)
        x = points_of(mesh)[mesh.geometry.dofmaps[0][cells][:, [0, *along_axes]]]
        jacobian = np.ascontiguousarray((x[:, 1:] - x[:, :1]).mT)
        return cls(x[:, 0], jacobian, inverse(jacobian))

    @property
    def scales(self) -> NDArray:
        """Each cell's volume over that of the reference cell."""
        return np.abs(determinant(self.jacobian))

    @property
    def widths(self) -> NDArray:
        """About the least height of each cell."""
        return 1 / np.linalg.norm(self.inverse, axis=2).max(axis=1)

    def push_forward(self, reference: NDArray) -> NDArray:
        """Where reference points lie."""
        return self.origin[:, :, None] + self.jacobian @ reference

    def pull_back(self, points: NDArray) -> NDArray:
        """The reference coordinates of points, inside the cell or not."""
        return self.inverse @ (points - self.origin[:, :, None])
