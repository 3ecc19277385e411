"""The user's forms: checked, and watched for changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.fem import DirichletBC, FunctionSpace
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.contacts import Contacts
from fdal_dolfinx.forms.material import Material, Materials
from fdal_dolfinx.forms.spaces import check_spaces
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.kernels import library


class Snapshot:
    """Copies of arrays that their owners may edit: coefficients, or a mesh's coordinates."""

    def __init__(self, arrays: Iterable[NDArray]) -> None:
        self._pairs = [(array, array.copy()) for array in arrays]

    @property
    def edited(self) -> bool:
        """Whether any array has changed on this rank."""
        return not all(np.array_equal(array, old) for array, old in self._pairs)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put the old values back for the length of a block."""
        edited = [(a, old, a.copy()) for a, old in self._pairs if not np.array_equal(a, old)]
        try:
            for array, old, _ in edited:
                array[...] = old
            yield
        finally:
            for array, _, current in edited:
                array[...] = current


class Changes(NamedTuple):
    """What the matrices depend on, and whether it has changed."""

    a: bool
    a2: bool
    background_mesh: bool
    body_mesh: bool


class Forms:
    """a(u, v) = L(v) on the background, and a2 and L2 on the body.

    In FD-DLM those two are what the body adds, and in the sharp method its whole material.
    """

    def __init__(
        self,
        a: ufl.Form,
        a2: ufl.Form,
        L: ufl.Form | None,
        L2: ufl.Form | None,
        bcs: Sequence[DirichletBC],
        multiplier_space: FunctionSpace | None,
    ) -> None:
        self.space, self.body_space = _space_of(a, "a", 2), _space_of(a2, "a2", 2)
        self.multiplier_space = multiplier_space or self.body_space
        check_spaces(self.body_space, self.space)
        if self.multiplier_space.mesh is not self.body_space.mesh:
            raise InputError("multiplier_space must be on the mesh of a2.")
        if self.multiplier_space is not self.body_space:
            check_spaces(self.multiplier_space, self.space)
        for name, space in (("a", self.space), ("a2", self.body_space)):
            if space.ufl_element().discontinuous:
                raise InputError(f"The space of {name} must be continuous.")
        for name, load, space in (("L", L, self.space), ("L2", L2, self.body_space)):
            if not _is_zero(load) and _space_of(load, name, 1) != space:
                raise InputError(f"{name} must use the test space of a{name[1:]}.")
        self.bcs = list(bcs)
        fitting = all(_fits(bc, self.space) for bc in self.bcs)
        if not self.space.mesh.comm.allreduce(fitting, MPI.LAND):
            raise InputError(
                "bcs must be Dirichlet conditions on the background mesh, in a space with the "
                f"element {self.space.ufl_element()} or on its components. The body takes its "
                "values from the background."
            )

        self.comm = self.space.mesh.comm
        library.prepare(self.comm)
        self.a, self.a2 = a, a2
        self.L, self.L2 = (None if _is_zero(load) else load for load in (L, L2))
        self.resistance: Any = None
        """The contact resistance, as an expression on the body."""
        self.contacts: Contacts | None = None
        self.note_cut: Callable[[Any], None] = lambda cut: None
        """Is told the background's cut, before anything is assembled on it."""
        self._seen: Sequence[Snapshot | None] = [None] * len(Changes._fields)

    @cached_property
    def materials(self) -> Materials:
        """What the forms do at a point. Collective."""
        outer, inner = (s.ufl_element().embedded_superdegree for s in (self.space, self.body_space))
        # Where cells are cut, the samples lie on the points of their rules.
        in_body = 2 * inner if shape_of(self.body_space.mesh) else inner + 1
        return Materials(
            Material(self.space, self.a, self.L, 2 * outer),
            Material(self.body_space, self.a2, self.L2, in_body),
        )

    def snapshot(self) -> Snapshot:
        """The forms' data and the meshes' coordinates, as they are now."""
        coordinates = [space.mesh.geometry.x for space in (self.space, self.body_space)]
        return Snapshot([*data_of(self.a, self.a2, self.L, self.L2), *coordinates])

    @contextmanager
    def changes(self) -> Iterator[Changes]:
        """What has changed on any rank since the last such block; all, if that one failed."""
        watched = [
            data_of(self.a),
            data_of(self.a2, self.resistance, self.contacts and self.contacts.resistances),
            [self.space.mesh.geometry.x],
            [self.body_space.mesh.geometry.x],
        ]
        before, self._seen = self._seen, [None] * len(watched)
        now = [
            s if s and not s.edited else Snapshot(a) for s, a in zip(before, watched, strict=True)
        ]
        changed = np.array([new is not old for new, old in zip(now, before, strict=True)])
        self.comm.Allreduce(MPI.IN_PLACE, changed, MPI.LOR)
        yield Changes(*changed.tolist())
        self._seen = now


def _fits(bc: DirichletBC, space: FunctionSpace) -> bool:
    """Whether a condition numbers its unknowns as the space does; it may be on a twin space."""
    if not isinstance(bc, DirichletBC) or bc.function_space.mesh is not space.mesh._cpp_object:
        return False
    for index in bc.function_space.component():
        if index >= space.num_sub_spaces:
            return False
        space = space.sub(index)
    theirs = bc.function_space.dofmap
    return theirs.bs == space.dofmap.bs and np.array_equal(theirs.map(), space.dofmap.list)


def _is_zero(form: ufl.Form | None) -> bool:
    return form.empty() if isinstance(form, ufl.Form) else form is None or form == 0


def _space_of(form: ufl.Form, name: str, rank: int) -> FunctionSpace:
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    if len(arguments) != rank:
        kind = "bilinear" if rank == 2 else "linear"
        hint = " For no jump, multiply by a Constant of 0, not by 0." if name == "a2" else ""
        raise InputError(f"{name} must be a {kind} UFL form, in the order a, a2, L, L2.{hint}")
    spaces = [argument.ufl_function_space() for argument in arguments]
    if spaces[0] != spaces[-1]:
        raise InputError(f"{name} must have its trial and test functions in one space.")
    return spaces[0]


def data_of(*forms: Any) -> list[NDArray]:
    """The arrays of the functions and the constants in some forms or expressions, or Nones."""
    given = [form for form in forms if form is not None]
    functions = [f.x.array for form in given for f in extract_coefficients(form)]
    return functions + [c.value for form in given for c in extract_constants(form)]
