"""What diffusion and elasticity share: spaces, and checked coefficients on both meshes."""

from __future__ import annotations

import copy
import operator
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import Parts
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.spaces import check_mesh, check_spaces
from fdal_dolfinx.geometry.shapes.base import Shape
from fdal_dolfinx.geometry.shapes.body import mesh_of_shapes, shapes_in
from fdal_dolfinx.meshes.cells import owned_cell_nodes
from fdal_dolfinx.meshes.origin import origin_of
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.physics.elements import sharp_space, spaces_for
from fdal_dolfinx.physics.values.coefficients import Coefficients, Value
from fdal_dolfinx.physics.values.iterate import Iterate
from fdal_dolfinx.physics.values.kinds import is_sequence, is_uniform
from fdal_dolfinx.physics.values.resistances import ResistanceTable
from fdal_dolfinx.physics.values.tags import check_tags
from fdal_dolfinx.support.parallel import global_min

Body: TypeAlias = Mesh | Shape | Sequence[Shape]
Expression: TypeAlias = ufl.core.expr.Expr
Sampler: TypeAlias = Callable[[], NDArray]

# A piecewise constant multiplier leaves part of u₂ to the jump alone, so the jump must not
# vanish. This much of the background's material changes u by as little.
_LEAST_JUMP = 1e-8


class ByMaterial(NamedTuple):
    """A coefficient in the outer material and in the body."""

    outside: Expression
    """The surrounding material's value, on the background."""
    under: Expression
    """The surrounding material's value, on the body's mesh; only FD-DLM has a use for it."""
    inside: Expression
    """The body's own value."""

    def plus(self, other: ByMaterial) -> ByMaterial:
        """The sum in each material."""
        return ByMaterial(*map(operator.add, self, other))

    def times(self, other: ByMaterial) -> ByMaterial:
        """The product in each material."""
        return ByMaterial(*map(operator.mul, self, other))


class Dial:
    """A number of the library's own in the forms of both meshes."""

    def __init__(self, background: Mesh, body: Mesh, value: float) -> None:
        self._constants = outside, inside = [fem.Constant(m, value) for m in (background, body)]
        self.by_material = ByMaterial(outside, inside, inside)

    @contextmanager
    def at(self, value: float) -> Iterator[None]:
        """Give it another value for a block."""
        before = float(self._constants[0].value)
        try:
            self._set(value)
            yield
        finally:
            self._set(before)

    def _set(self, value: float) -> None:
        for constant in self._constants:
            constant.value = value


class Integrands(NamedTuple):
    """The integrands of a form on each mesh."""

    background: Expression
    body: Expression


class Model:
    """The spaces and the coefficients on the two meshes."""

    def __init__(self, call: Mapping[str, Any], *, elastic: bool) -> None:
        """`call` holds the arguments of `diffusion` or `elasticity`, by name."""
        self.arguments = dict(call)
        self.options: dict[str, Any] = self.arguments.pop("options")
        background, self.shapes = call["background"], shapes_in(call["body"])
        _check_meshes({"background": background} | ({} if self.shapes else {"body": call["body"]}))
        self.method = self.arguments["method"] = _method_for(call, self.shapes is not None)
        self.sharp, self.start = self.method == "sharp", time.perf_counter()
        shape = (background.geometry.dim,) if elastic else ()
        periodic = self.options.pop("periodic", False)
        if self.shapes:
            outer = sharp_space(background, shape, call["element"], call["degree"])
            cell = PeriodicCell.of(background) if periodic else None
            body, tags = mesh_of_shapes(outer, self.shapes, cell)
            inner = origin_of(body).shape.space(body, outer)
            spaces = Parts(outer, inner, inner)
            self.start += origin_of(body).seconds
        else:
            body, tags = call["body"], call["tags"]
            spaces = spaces_for(
                background, body, shape, self.method, element=call["element"], degree=call["degree"]
            )
        check_spaces(spaces.body, spaces.background)
        check_tags(body, tags)
        self.resistances, table = None, self.options.get("contact_resistance")
        if self.sharp and isinstance(table, Mapping):
            self.resistances = ResistanceTable(table, body, tags)
            inner = self.resistances.split(spaces.body)
            spaces = spaces._replace(body=inner, multiplier=inner)
        self.spaces = spaces
        self.u, self.v = ufl.TrialFunction(spaces.background), ufl.TestFunction(spaces.background)
        self.u2, self.v2 = ufl.TrialFunction(spaces.body), ufl.TestFunction(spaces.body)
        self.tags, self.comm, self.elastic = tags, background.comm, elastic
        self.on_background = Coefficients(background, call["background_tags"], cut=self.sharp)
        self.on_body = Coefficients(body, tags, in_body=True)
        self._under_body = Coefficients(body, tags)
        self.iterate = Iterate(spaces)
        if not (elastic or "assembler" in self.options):
            self.on_background.unknown = self.iterate, "outside"
            self.on_body.unknown = self.iterate, "inside"
            self._under_body.unknown = self.iterate, "under"
        self._body_modulus: Sampler | None = None
        self._outer_modulus: Sampler | None = None
        self._checks: list[Callable[[], None]] = []

    def coefficient(
        self,
        name: str,
        outer: Value,
        inner: Value | None,
        *,
        shapes: Sequence[tuple] = ((),),
        degree: int = 0,
    ) -> ByMaterial:
        """A coefficient from the user's two values; the body's defaults to the outer one."""
        outside = self.on_background.expression(outer, name, shapes, degree)
        beneath = outer
        if _is_by_tag(outer):
            # The background's tags mean nothing on the body.
            outer, beneath = (self.iterate.moved(outside, place) for place in ("inside", "under"))
        given = (outer, name) if inner is None else (inner, f"{name}2")
        inside = self.on_body.expression(*given, shapes, degree)
        if self.sharp or (inner is None and is_uniform(outer)):
            return ByMaterial(outside, inside, inside)
        # FD-DLM subtracts what the background reads, even of a sharp solution.
        return ByMaterial(
            outside, self._under_body.expression(beneath, name, shapes, degree), inside
        )

    def dial(self, value: float) -> Dial:
        """A new one on these meshes."""
        return Dial(self.spaces.background.mesh, self.spaces.body.mesh, value)

    def aside(self) -> Model:
        """A twin for values that are read once, and not before every solve."""
        twin = copy.copy(self)
        twin.on_background, twin.on_body, twin._under_body = (
            data.anew() for data in (self.on_background, self.on_body, self._under_body)
        )
        return twin

    def load(self, f: Value, f2: Value | None) -> ByMaterial:
        """The source, or the force per volume."""
        space = self.spaces.background
        degree = space.ufl_element().embedded_superdegree
        return self.coefficient("f", f, f2, shapes=[tuple(space.value_shape)], degree=degree)

    def in_body(self, coefficient: ByMaterial) -> Expression:
        """What the body's forms carry of a reaction or a load: all, or what the body adds."""
        return coefficient.inside if self.sharp else coefficient.inside - coefficient.under

    def modulus_in_body(self, modulus: ByMaterial) -> Expression:
        """What the body's forms carry of a conductivity or an elastic modulus."""
        if self.spaces.multiplier is self.spaces.body:
            return self.in_body(modulus)
        return self.in_body(modulus) + _LEAST_JUMP * modulus.under

    def require_positive(
        self, coefficient: ByMaterial, outer_name: str, inner_name: str, or_zero: bool = False
    ) -> None:
        """Check a coefficient in both materials, now and before every solve."""
        outside = self.on_background.sampler(coefficient.outside)
        inside = self.on_body.sampler(coefficient.inside)
        self.follow(partial(self._check_sign, outside, outer_name, or_zero, in_body=False))
        self.follow(partial(self._check_sign, inside, inner_name, or_zero, in_body=True))
        if self._body_modulus is None and self.sharp:
            self._refuse_vanishing(self.on_background, coefficient.outside, outer_name)
            self._refuse_vanishing(self.on_body, coefficient.inside, inner_name)
        self._body_modulus = self._body_modulus or inside
        self._outer_modulus = self._outer_modulus or outside

    def require(self, sample: Sampler, holds: Callable[[NDArray], NDArray], refusal: str) -> None:
        """Check that all of a sampler's values meet a condition, now and before every solve."""

        def check() -> None:
            if not self.comm.allreduce(bool(holds(sample()).all()), MPI.LAND):
                raise InputError(refusal)

        self.follow(check)

    def solid_cells(self) -> NDArray:
        """Which owned cells of the body are no hole, by the first modulus that was checked."""
        cells = len(owned_cell_nodes(self.spaces.body.mesh))
        values = self._body_modulus() if self._body_modulus else np.ones(1)
        if len(values) <= 1:
            return np.full(cells, values.any())
        return np.asarray(values.reshape(cells, -1).any(axis=1))

    def is_void_outside(self) -> bool:
        """Whether there is no outer material, by the same modulus. Collective."""
        if not (self.shapes and self._outer_modulus):
            return False
        return not self.comm.allreduce(bool(self._outer_modulus().any()), MPI.LOR)

    def follow(self, step: Callable[[], None]) -> None:
        """Run a check or an update before every solve, and now unless it may need an iterate."""
        if not self.iterate:
            step()
        self._checks.append(step)

    def refresh(self) -> None:
        """Follow changed data, and check it again."""
        self.on_background.refresh()
        self.on_body.refresh()
        self._under_body.refresh()
        for check in self._checks:
            check()

    def _refuse_vanishing(self, data: Coefficients, modulus: Expression, name: str) -> None:
        """A modulus that is zero for some u must not pass for a hole."""
        if self.iterate.enters(modulus):
            ones = {law: _ones(law.ufl_shape) for law in self.iterate.laws}
            sizes = [ufl.inner(each, each) for each in (modulus, ufl.replace(modulus, ones))]
            self.require(
                data.sampler(ufl.as_vector(sizes)),
                lambda sizes: (sizes[:, 0] != 0) | (sizes[:, 1] == 0),
                f"{name} must be positive for every u, but it falls to 0.",
            )

    def _check_sign(self, sample: Sampler, name: str, or_zero: bool, *, in_body: bool) -> None:
        """Raise unless a coefficient is positive; the sharp method's body may have holes too."""
        comm, values, or_hole = self.comm, sample(), self.sharp and (in_body or bool(self.shapes))
        if not comm.allreduce(bool(np.isfinite(values).all()), MPI.LAND):
            raise InputError(f"{name} must be finite everywhere.")
        kind = "zero or positive" if or_zero or or_hole else "positive"
        if or_hole:
            values = values[values.any(axis=tuple(range(1, values.ndim)))]
        if values.ndim == 3:
            skew = np.abs(values - values.transpose(0, 2, 1)).max(initial=0)
            if comm.allreduce(bool(skew > 1e-12 * np.abs(values).max(initial=0)), MPI.LOR):
                raise InputError(f"{name} must be a symmetric tensor.")
            values, kind = np.linalg.eigvalsh(values), f"{kind} definite"
        least = global_min(comm, values)
        if least < 0 or (least == 0 and not or_zero):
            hint = ""
            if least == 0 and not or_hole:
                needs = "method='sharp'" if in_body else "a shape as the body, not a mesh"
                hint = f" {'A hole' if in_body else 'A void outside'} needs {needs}."
            raise InputError(f"{name} must be {kind} everywhere, but it falls to {least:g}.{hint}")


def _check_meshes(meshes: Mapping[str, Any]) -> None:
    for name, mesh in meshes.items():
        if not isinstance(mesh, Mesh):
            kinds = "a DOLFINx mesh or a shape" if name == "body" else "a DOLFINx mesh"
            raise InputError(
                f"The {name} must be {kinds}, not a {type(mesh).__name__}. "
                "read_mesh returns a pair: body, tags = read_mesh(...)."
            )
        check_mesh(mesh, name)
        if origin_of(mesh).shape:
            raise InputError(f"The {name} is the mesh of a solution on shapes. Pass the shapes.")


def _method_for(call: Mapping[str, Any], has_shapes: bool) -> str:
    """The one that was asked for, or else the one that the body implies."""
    if has_shapes and call["method"] == "dlm":
        raise InputError(
            "FD-DLM needs a mesh of the body, not a shape. Leave out method, or make a mesh with "
            "disk_mesh, ball_mesh or read_mesh."
        )
    if has_shapes and call["tags"] is not None:
        raise InputError("Shapes carry their own tags, as in Balls(centres, radii, tags).")
    if call["method"] is None:
        return "sharp" if has_shapes else "dlm"
    return call["method"]


def _ones(shape: tuple) -> Expression:
    return ufl.as_tensor(np.ones(shape).tolist()) if shape else ufl.as_ufl(1.0)


def _is_by_tag(value: Any) -> bool:
    return isinstance(value, Mapping) or (is_sequence(value) and any(map(_is_by_tag, value)))
