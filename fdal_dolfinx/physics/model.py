"""What diffusion and elasticity share: spaces, checked coefficients on both meshes, loads."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_type

from fdal_dolfinx.coupling.checks import check_spaces
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import is_simplex
from fdal_dolfinx.physics.boundary import side_conditions
from fdal_dolfinx.physics.coefficients import Coefficients, Value
from fdal_dolfinx.physics.elements import spaces_for
from fdal_dolfinx.problem import InterfaceProblem
from fdal_dolfinx.support.parallel import global_min
from fdal_dolfinx.support.timing import Stopwatch
from fdal_dolfinx.system.vectors import assemble_vector, set_owned

Conditions = Sequence[fem.DirichletBC] | Mapping[str, Any] | None

# A piecewise constant multiplier leaves part of u₂ to the jump alone, so the jump must not
# vanish. This much of the background's material changes u by as little.
_LEAST_JUMP = 1e-8


class Model:
    """The spaces and the coefficients on the two meshes."""

    def __init__(
        self, background: Mesh, body: Mesh, shape: tuple, tags: MeshTags | None, element: str
    ) -> None:
        for name, mesh in (("background", background), ("body", body)):
            if not isinstance(mesh, Mesh):
                raise InputError(
                    f"The {name} must be a DOLFINx mesh, not a {type(mesh).__name__}. "
                    "read_mesh returns a pair: body, tags = read_mesh(...)."
                )
        self.stopwatch = Stopwatch()
        with self.stopwatch.phase("assembly"):
            self.spaces = spaces_for(element, background, body, shape)
            check_spaces(self.spaces[1], self.spaces[0])
        self.arguments = [(ufl.TrialFunction(s), ufl.TestFunction(s)) for s in self.spaces[:2]]
        self._on = Coefficients(background), Coefficients(body, tags)
        self._checks: list[Callable[[], None]] = []

    def sides(
        self, name: str, outer: Value, inner: Value | None, shapes: list[tuple], degree: int = 0
    ) -> tuple[Any, Any, Any]:
        """The outer value on the background and on the body, and the inner value."""
        with self.stopwatch.phase("assembly"):
            outside, under = (on.expression(outer, name, shapes, degree) for on in self._on)
            if inner is None:
                return outside, under, under
            return outside, under, self._on[1].expression(inner, f"{name}2", shapes, degree)

    def jump(self, inner: Any, under: Any) -> Any:
        """What the body adds to a modulus."""
        difference = inner - under
        return difference if self.spaces[2] is self.spaces[1] else difference + _LEAST_JUMP * under

    def require_positive(self, outer: Any, inner: Any, names: tuple, or_zero: bool = False) -> None:
        """Check two coefficients now and before every solve."""
        for on, expression, name in zip(self._on, (outer, inner), names, strict=True):
            with self.stopwatch.phase("assembly"):
                sample = on.sampler(expression)
                self._checks.append(
                    partial(_check, self.spaces[0].mesh.comm, sample, name, or_zero)
                )
                self._checks[-1]()

    def refresh(self) -> None:
        """Follow changed data, and check it again."""
        for on in self._on:
            on.refresh()
        for check in self._checks:
            check()


def _check(comm: MPI.Comm, sample: Callable[[], NDArray], name: str, or_zero: bool) -> None:
    values = sample()
    if not comm.allreduce(bool(np.isfinite(values).all()), MPI.LAND):
        raise InputError(f"{name} must be finite everywhere.")
    kind = "zero or positive" if or_zero else "positive"
    if values.ndim == 3:
        skew = np.abs(values - values.transpose(0, 2, 1)).max(initial=0)
        if comm.allreduce(bool(skew > 1e-12 * np.abs(values).max(initial=0)), MPI.LOR):
            raise InputError(f"{name} must be a symmetric tensor.")
        values, kind = np.linalg.eigvalsh(values), "positive definite"
    least = global_min(comm, values)
    if least < 0 or (least == 0 and not or_zero):
        raise InputError(f"{name} must be {kind} everywhere, but it falls to {least:g}.")


def _integral(integrand: Any, space: fem.FunctionSpace) -> ufl.Form:
    """UFL overestimates degrees on quadrilaterals and hexahedra, which triples the assembly."""
    mesh = space.mesh
    plain = not extract_type(integrand, ufl.SpatialCoordinate) and all(
        c.ufl_element().embedded_superdegree == 0 for c in extract_coefficients(integrand)
    )
    if plain and not is_simplex(mesh) and mesh.geometry.cmaps[0].degree == 1:
        return integrand * ufl.dx(mesh, degree=2 * space.ufl_element().embedded_superdegree)
    return integrand * ufl.dx(mesh)


class ModelProblem(InterfaceProblem):
    """A problem whose coefficients are known on both meshes."""

    def __init__(
        self,
        model: Model,
        terms: list[Any],
        f: Value,
        f2: Value | None,
        reaction_under: Any,
        bcs: Conditions,
        options: dict[str, Any],
    ) -> None:
        space, body_space, multiplier_space = model.spaces
        (_, v), (_, v2) = model.arguments
        degree = space.ufl_element().embedded_superdegree
        outer, under, inner = model.sides("f", f, f2, [tuple(space.value_shape)], degree)
        with model.stopwatch.phase("assembly"):
            if bcs is None or isinstance(bcs, Mapping):
                bcs = side_conditions(space, {"all": 0.0} if bcs is None else bcs)
            self._on_body = fem.Function(body_space)
            share = -under if reaction_under is None else reaction_under * self._on_body - under
            self._share = fem.form(ufl.inner(share, v2) * ufl.dx)
        super().__init__(
            _integral(terms[0], space),
            _integral(terms[1], body_space),
            _integral(ufl.inner(outer, v), space),
            ufl.inner(inner - under, v2) * ufl.dx,
            bcs=bcs,
            multiplier_space=multiplier_space,
            **options,
        )
        self._model = model
        self._stopwatch.add("assembly", model.stopwatch.take(space.mesh.comm)["assembly"])

    def _refresh(self) -> None:
        self._model.refresh()

    def _background_share(self, u2: NDArray) -> NDArray | float:
        set_owned(self._on_body, u2)
        return assemble_vector(self._on_body.function_space, self._share)
