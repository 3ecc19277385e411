"""Advection, c v·∇u, with the stabilisation that it needs where it outweighs conduction.

That is Brooks and Hughes's (1982) SUPG: a test function w becomes w + τ c v·∇w. Here τ is the
least that keeps a line of cells from oscillating, so it vanishes below a cell Péclet number of 1.

Cells at an interface keep only its diffusion along the flow. The terms of the capacity and the
source would enter Nitsche's flux and give a sliver a negative capacity, and short steps would
be unstable.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.forms.material import FACETS, Sampled
from fdal_dolfinx.forms.subdomains import Subdomain
from fdal_dolfinx.geometry.facets import exterior_facets
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.cells import is_simplex
from fdal_dolfinx.physics.model import ByMaterial, Expression, Integrands, Model
from fdal_dolfinx.support.parallel import global_max

# The share of the body's conductivity that FD-DLM may add to it without a warning.
_NOTICEABLE = 0.05
# Below this sine of its angle, a flow runs along a facet.
_GRAZING = 0.01


class Flow:
    """The terms of a flow of heat capacity, c v, in each material."""

    def __init__(self, model: Model, carried: ByMaterial, conductivity: ByMaterial) -> None:
        self._model, self.carried, self._conductivity = model, carried, conductivity
        self.stabilisation = model.dial(1.0)
        """Turned off, it leaves laws whose flux is that of conduction alone."""
        spaces = model.spaces.background, model.spaces.body, model.spaces.body
        leans = ByMaterial(*map(_lean, carried, conductivity, spaces))
        self._lean = self._whole_lean = self.stabilisation.by_material.times(leans)
        if model.sharp:
            self._uncut, inner = (
                fem.Function(fem.functionspace(s.mesh, ("DG", 0))) for s in spaces[:2]
            )
            crossed = _crossed_cells(model.spaces.body.mesh, carried.inside)
            model.follow(lambda: _zero_in(inner, crossed()))
            self._whole_lean = self._lean.times(ByMaterial(self._uncut, inner, inner))

    def note_cut(self, cells: NDArray) -> None:
        """Learn which cells of the background the interface cuts."""
        _zero_in(self._uncut, cells)

    def bilinear(self, reaction: ByMaterial | None) -> Integrands:
        """What it adds to a and a2."""
        model, (outside, under, inside) = self._model, self.carried
        outer, inner = _along(outside, model.u), _along(inside, model.u2)
        outer_rest, inner_rest = self._lean.outside * outer, self._lean.inside * inner
        if reaction:
            outer_rest += self._whole_lean.outside * reaction.outside * model.u
            inner_rest += self._whole_lean.inside * reaction.inside * model.u2
        on_background = outer * model.v + outer_rest * _along(outside, model.v)
        if model.sharp:
            return Integrands(
                on_background, inner * model.v2 + inner_rest * _along(inside, model.v2)
            )
        # To subtract the background's stabilisation would make the body unstably soft. So the
        # body only adds what is missing, as plain diffusion along its flow.
        lean = ufl.max_value(self._lean.inside - self._under_body / _square(inside), 0)
        added = (inner - _along(under, model.u2)) * model.v2
        return Integrands(on_background, added + lean * inner * _along(inside, model.v2))

    def linear(self, load: ByMaterial) -> Integrands:
        """What it adds to L and L2."""
        model, leaning = self._model, self._whole_lean.times(load)
        inner = leaning.inside * _along(self.carried.inside, model.v2) if model.sharp else 0
        return Integrands(leaning.outside * _along(self.carried.outside, model.v), inner)

    def doubts(self) -> Callable[[], list[str]]:
        """What warns if the background's stabilisation changes the body's material in FD-DLM."""
        model, (_, under, inside) = self._model, self.carried
        if model.sharp:
            return list
        differs = ufl.gt(ufl.inner(inside - under, inside - under), 1e-4 * _square(under))
        added = ufl.conditional(differs, self._under_body, 0)
        sample = model.on_body.sampler(added / _conduction_along(under, self._conductivity.inside))

        def warnings() -> list[str]:
            share = global_max(model.comm, sample())
            text = (
                f"FD-DLM stabilises the outer flow under the body too, which adds {share:.0%} "
                "to the body's conductivity along it. Use method='sharp', give a velocity that is "
                "zero under the body, or refine."
            )
            return [text] if share > _NOTICEABLE else []

        return warnings

    @property
    def _under_body(self) -> Expression:
        """The conductivity that the background's stabilisation has there, by the body's cells."""
        return self._lean.under * _square(self.carried.under)


def _crossed_cells(body: Mesh, carried: Expression) -> Callable[[], NDArray]:
    """What finds the body's cells at its surface, unless the flow runs along that."""
    if shape := shape_of(body):
        return lambda: np.arange(len(shape.pieces))
    excess = ufl.inner(carried, ufl.FacetNormal(body)) ** 2 - _GRAZING**2 * _square(carried)
    pairs, values = (
        exterior_facets(body),
        Sampled(body, [(Subdomain.everywhere(), excess)], (), FACETS, 1),
    )
    return lambda: pairs[(values.sample(pairs) > 0).any(axis=1), 0]


def _zero_in(indicator: fem.Function, cells: NDArray) -> None:
    indicator.x.array[:] = 1
    indicator.x.array[indicator.function_space.dofmap.list[cells, 0]] = 0


def _along(carried: Expression, u: Expression) -> Expression:
    return ufl.inner(carried, ufl.grad(u))


def _square(carried: Expression) -> Expression:
    """Never zero, so that it can divide."""
    return ufl.inner(carried, carried) + 1e-200


def _conduction_along(carried: Expression, beta: Expression) -> Expression:
    if not beta.ufl_shape:
        return beta
    return (ufl.inner(beta * carried, carried) + 1e-200 * ufl.tr(beta)) / _square(carried)


def _lean(carried: Expression, beta: Expression, space: fem.FunctionSpace) -> Expression:
    """τ, from how many steps between nodes the flow takes in unit time."""
    mesh, degree = space.mesh, max(space.ufl_element().embedded_subdegree, 1)
    rates = ufl.JacobianInverse(mesh) * carried
    if is_simplex(mesh):
        steps = (sum(map(abs, rates)) + abs(sum(rates))) / 2 + 1e-100
    else:
        steps = ufl.sqrt(_square(rates))
    conduction = _conduction_along(carried, beta)
    lean = ufl.max_value(1 / (2 * degree * steps) - conduction / _square(carried), 0)
    # A hole stays one.
    return ufl.conditional(ufl.gt(conduction, 0), lean, 0)
