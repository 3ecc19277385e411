"""Carries the data of one mesh over to another, and keeps the copies up to date."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricQuantity
from ufl.domain import extract_unique_domain

from fdal_dolfinx.data.history import inner_field
from fdal_dolfinx.data.misread import UNDEFINED, UNRECOGNISED, anchors, bends_inside, inner_points
from fdal_dolfinx.data.pieces import PiecewiseFunction
from fdal_dolfinx.data.sides import continue_side, excess_in_pieces, read_outer_side
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.expressions import check_expression, compile_at, interpolate_at_nodes
from fdal_dolfinx.forms.spaces import check_mesh, has_plain_basis
from fdal_dolfinx.geometry.locate import Finder, tabulate
from fdal_dolfinx.geometry.points import evaluate
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.basis import inner_basis
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.results.field import Field


class Copies:
    """Constants and functions on one mesh that follow those of others."""

    def __init__(self, mesh: Mesh, in_body: bool = False, cut: bool = False) -> None:
        """With `in_body`, a copy of a sharp solution's u takes its field in the body.

        With `cut`, the mesh is the sharp method's background, and takes the outer field.
        """
        self._mesh, self._in_body, self._cut = mesh, in_body, cut
        self._updates: list[Callable[[], None]] = []
        self._fields: dict[fem.Function, Field] = {}
        self._doubts: dict[tuple[fem.Function, str], tuple[str, NDArray]] = {}
        """For a source and its name, a warning and the cells that it is about."""

    def __bool__(self) -> bool:
        return bool(self._updates)

    def refresh(self) -> None:
        """Catch up with changed sources and with a moved mesh."""
        for update in self._updates:
            update()

    def follow(self, update: Callable[[], None]) -> None:
        """Run an update now, and again at every `refresh`."""
        update()
        self._updates.append(update)

    def warnings(self, solid: NDArray | None) -> list[str]:
        """The doubts about copies in these owned cells, or in any. Collective."""
        texts = [
            text
            for text, cells in self._doubts.values()
            if self._mesh.comm.allreduce(
                bool((cells if solid is None else cells[: len(solid)] & solid).any())
            )
        ]
        return list(dict.fromkeys(texts))

    def introduce(self, field: Field) -> None:
        """Name the sharp solution that a Function belongs to, which then need not be found."""
        self._fields[field.u] = field

    def moved_here(self, expression: Any, name: str) -> Any:
        """The same expression, with what belongs to another mesh replaced by copies on this one."""
        check_expression(expression, name)
        domain, copies = self._mesh.ufl_domain(), {}
        # Copying a Function is collective, so every rank must make them in the same order.
        for source in sorted(extract_type(expression, ufl.Constant), key=lambda c: c.count()):
            if extract_unique_domain(source) != domain or source.dtype != np.float64:
                copies[source] = self._copy_of_constant(source)
        for source in sorted(extract_type(expression, ufl.Coefficient), key=lambda f: f.count()):
            if source.function_space.mesh.ufl_domain() != domain:
                copies[source] = self._copy_of_function(source, name)
        for source in sorted(extract_type(expression, GeometricQuantity), key=repr):
            if extract_unique_domain(source) != domain:
                copies[source] = self._copy_of_geometry(source, name)
        return ufl.replace(expression, copies)

    def _copy_of_constant(self, source: fem.Constant) -> fem.Constant:
        constant = fem.Constant(self._mesh, np.array(source.value, float))
        self.follow(lambda: np.copyto(constant.value, source.value))
        return constant

    def _copy_of_geometry(self, source: GeometricQuantity, name: str) -> Any:
        domain = extract_unique_domain(source)
        if isinstance(source, ufl.SpatialCoordinate):
            self._check_dimension(source.ufl_shape[0], name)
            return ufl.SpatialCoordinate(self._mesh)
        # The size of the other mesh's cells, say, is not that of this one's.
        mesh = Mesh(domain.ufl_cargo(), domain)
        self._check_mesh(mesh, name)
        return self._copy_of_function(self._as_lagrange(source, mesh, 0, name), name)

    def _copy_of_function(self, source: fem.Function, name: str) -> fem.Function:
        space, degree = source.function_space, source.ufl_element().embedded_superdegree
        self._check_mesh(space.mesh, name)
        if not has_plain_basis(space):
            source = self._as_lagrange(source, space.mesh, degree, name)
        if self._in_body and degree:
            # A curved body's own field has at least the degree of its cells.
            degree = max(degree, self._mesh.geometry.cmaps[0].degree)
        outer = self._fields.get(source) if self._cut else None
        target = fem.functionspace(self._mesh, ("DG", degree, source.ufl_shape))
        copy = PiecewiseFunction(target) if outer else fem.Function(target)
        if outer and isinstance(copy, PiecewiseFunction):
            # A cycle would keep the mesh's communicators until the collector runs.
            copy.excess = partial(excess_in_pieces, outer, weakref.proxy(copy))

        def update() -> None:
            if self._in_body and shape_of(space.mesh):
                self._read_from_shape(source, copy, name)
                return
            values = evaluate(source, dof_points(copy.function_space))
            if self._mesh.comm.allreduce(bool(np.isnan(values).any()), MPI.LOR):
                raise InputError(
                    f"{name} holds a Function that is NaN, or whose mesh does not cover the mesh "
                    "where it is needed. Background data must be defined on the background."
                )
            copy.x.array[:] = values.ravel()
            if self._in_body:
                self._read_inner_field(source, copy, name)
            elif outer:
                read_outer_side(outer, copy)

        self.follow(update)
        return copy

    def _read_inner_field(self, source: fem.Function, copy: fem.Function, name: str) -> None:
        """If the source is made of sharp solutions, give the copy their field in the body."""
        space, inner = copy.function_space, self._fields.get(source) or inner_field(source)
        nodes, degree = space.dofmap.list, space.ufl_element().embedded_superdegree
        if inner is None:
            suspect = np.full(len(nodes), bends_inside(source, self._mesh))
            self._doubts[source, name] = UNRECOGNISED.format(name=name), suspect
            return
        # The field may jump on the cells' boundaries, so it is read inside them.
        points = inner_points(self._mesh, degree)
        if shape := shape_of(self._mesh):
            # A piece's field goes on to all the points of its cell.
            values, inside, _ = inner.in_body(anchors(shape, degree), points)
        else:
            values, inside, _ = inner.in_body(points)
        missing = np.isnan(values[:, 0])
        if self._mesh.comm.allreduce(int(missing.sum())):
            values[missing] = evaluate(source, points[missing]).reshape(-1, values.shape[1])
        undefined = (missing & inside).reshape(nodes.shape).any(axis=1)
        self._doubts[source, name] = UNDEFINED.format(name=name), undefined
        _fill_from_inner_points(copy, values)
        if isinstance(inner, Field):
            beyond = (~inside).reshape(nodes.shape).any(axis=1)
            continue_side(inner, copy, np.flatnonzero(beyond), in_body=True)

    def _read_from_shape(self, source: fem.Function, copy: fem.Function, name: str) -> None:
        """A Function on a shape's mesh, such as an earlier u2, counts only within that shape."""
        space, degree = source.function_space, copy.ufl_element().embedded_superdegree
        points, shape = inner_points(self._mesh, degree), shape_of(self._mesh)
        coefficients = source.x.array.reshape(-1, space.dofmap.index_map_bs)

        def answer(cells: NDArray, reference: NDArray) -> NDArray:
            own = coefficients[space.dofmap.list[cells]]
            return np.einsum("pn,pnc->pc", tabulate(space, reference), own)

        within = anchors(shape, degree) if shape else points
        values = Finder(space.mesh).ask(within, answer, targets=points)
        if self._mesh.comm.allreduce(bool(np.isnan(values).any()), MPI.LOR):
            raise InputError(
                f"{name} holds a Function on a shape that does not cover the body, or is NaN. "
                "Give the Solution itself, which has a value everywhere."
            )
        _fill_from_inner_points(copy, values)

    def _as_lagrange(self, source: Any, mesh: Mesh, degree: int, name: str) -> fem.Function:
        """A function on the source's own mesh that follows it, and can be evaluated anywhere."""
        space = fem.functionspace(mesh, ("DG", degree, source.ufl_shape))
        compiled = compile_at(source, mesh, space.element.interpolation_points, name)
        function = fem.Function(space)
        self.follow(lambda: interpolate_at_nodes(compiled, function))
        return function

    def _check_mesh(self, mesh: Mesh, name: str) -> None:
        self._check_dimension(mesh.geometry.dim, name)
        try:
            check_mesh(mesh, "source")
        except InputError as error:
            raise InputError(f"{name} cannot be carried over from its mesh. {error}") from None

    def _check_dimension(self, dimension: int, name: str) -> None:
        if dimension != self._mesh.geometry.dim:
            raise InputError(
                f"{name} is defined on a mesh of dimension {dimension}, but is needed in "
                f"dimension {self._mesh.geometry.dim}. Define it on the problem's meshes."
            )


def _fill_from_inner_points(copy: fem.Function, values: NDArray) -> None:
    space = copy.function_space
    basis = inner_basis(space.mesh.basix_cell(), space.ufl_element().embedded_superdegree)
    to_nodes = basis.values(space.element.interpolation_points.T).T
    by_cell = values.reshape(*space.dofmap.list.shape, values.shape[1])
    copy.x.array.reshape(-1, values.shape[1])[space.dofmap.list] = to_nodes @ by_cell
