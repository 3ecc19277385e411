"""Reads from a UFL form what it does at a point: its material law, or its load.

A `Material` holds those of one side of the interface.

The *jet* of a field is its value and its gradient, in 1 + d slots. A bilinear form's density has
the axes (test component, trial component, test slot, trial slot), and a linear form's (component,
slot). On facets only the value counts, and there is one slot.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fdal_dolfinx.errors import SharpMethodError
from fdal_dolfinx.forms.expressions import CellValues, Derivation, Excess, excess_rows
from fdal_dolfinx.forms.subdomains import Subdomain, integrands_by_region
from fdal_dolfinx.geometry.facets import reference_facets
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.basis import Polynomials, basis_of, inner_basis, inner_nodes

CELLS, FACETS = "cell", "exterior_facet"


class Sampled:
    """A sum of expressions, each on its own region, as a polynomial on each cell or facet.

    Samples have the shape (entity, node, *value shape), with one node if nothing varies.
    """

    def __init__(
        self,
        mesh: Mesh,
        terms: Sequence[tuple[Subdomain, Any]],
        shape: tuple,
        kind: str,
        degree: int,
        derive: Derivation = lambda term, _: term,
    ) -> None:
        """Compile what `derive` makes of each term, for polynomials of this degree."""
        self._mesh, self._shape = mesh, shape
        cell = mesh.basix_cell()
        self._cell = cell if kind == CELLS else reference_facets(cell).cell
        self._degree = degree if any(_varies(term) for _, term in terms) else 0
        if terms and kind == FACETS:
            # DOLFINx would do this collective step on first use, which some ranks never reach.
            mesh.topology.create_entity_permutations()
        nodes = inner_nodes(self._cell, self._degree)
        self._terms = [(region, CellValues(term, derive, mesh, nodes)) for region, term in terms]

    def __bool__(self) -> bool:
        return bool(self._terms)

    @property
    def varies(self) -> bool:
        """Whether the values may vary within a cell or facet."""
        return self._degree > 0

    @property
    def functions(self) -> set[fem.Function]:
        """Those that the values depend on."""
        return {f for _, values in self._terms for f in extract_coefficients(values.source)}

    def sample(self, entities: NDArray, excess: Excess | None = None) -> NDArray:
        """The current values on some cells, or on pairs of a cell and a side."""
        nodes = len(inner_nodes(self._cell, self._degree))
        samples = np.zeros((len(entities), nodes, *self._shape))
        for region, expression in self._terms:
            inside = region.holds(entities)
            if inside.any():
                chosen = np.ascontiguousarray(entities[inside], np.int32)
                samples[inside] += expression(chosen, excess_rows(excess or {}, inside))
        if self.varies and entities.ndim == 2 and len(entities):
            # DOLFINx turns a facet's points by its global orientation; `at` takes the cell's own.
            topology = self._mesh.topology
            sides = len(reference_facets(self._mesh.basix_cell()).origins)
            turns = topology.get_facet_permutations().reshape(-1, sides)[tuple(entities.T)]
            order = _unturned_nodes(self._cell, self._degree)[turns]
            samples = samples[np.arange(len(samples))[:, None], order]
        return samples

    def polynomials(self, samples: NDArray) -> Polynomials:
        """Samples as the kernels take them."""
        return inner_basis(self._cell, self._degree).polynomials(np.moveaxis(samples, 1, -1))

    def at(self, samples: NDArray, reference: NDArray) -> NDArray:
        """Samples at points (..., axis, point), as (entity, *value shape, point or 1)."""
        by_node = np.moveaxis(samples, 1, -1)
        if not self._degree:
            return by_node
        flat = by_node.reshape(len(samples), int(np.prod(self._shape)), samples.shape[1])
        values = flat @ inner_basis(self._cell, self._degree).values(reference)
        return values.reshape(len(samples), *self._shape, reference.shape[-1])


class Density(Sampled):
    """The density of a form's integrals over cells, or over boundary facets."""

    def __init__(
        self, form: ufl.Form | None, space: fem.FunctionSpace, rank: int, kind: str, degree: int
    ) -> None:
        """Differentiate the integrands of a form of this rank; None stands for zero."""
        slots = 1 + space.mesh.geometry.dim if kind == CELLS else 1
        shape = (space.dofmap.index_map_bs,) * rank + (slots,) * rank
        terms = list(integrands_by_region(form, kind))
        derive = _by_jets if kind == CELLS else _by_values
        super().__init__(space.mesh, terms, shape, kind, degree, derive)

    @cached_property
    def uses_gradients(self) -> bool:
        """Whether the form has derivatives of its arguments."""
        return any(_highest_derivative(_lowered(values.source)) for _, values in self._terms)


class ShapeDensity(Density):
    """That of the integrals over a shape's surface, which crosses the cells of its mesh.

    The form names each such cell by any of its sides. The density may be linear in the normal, so
    samples hold it for none and for each axis, and a point is its reference point and its normal.
    """

    def __init__(
        self, form: ufl.Form | None, space: fem.FunctionSpace, rank: int, degree: int
    ) -> None:
        mesh, terms = space.mesh, []
        self._normal = fem.Constant(mesh, np.zeros(mesh.geometry.dim))
        for sides, term in integrands_by_region(form, FACETS):
            cells = None if sides.entities is None else sides.entities[:, 0]
            term = ufl.replace(term, {ufl.FacetNormal(mesh): self._normal})
            terms.append((Subdomain(fem.IntegralType.cell, cells), term))
        shape = (space.dofmap.index_map_bs,) * rank + (1,) * rank
        Sampled.__init__(self, mesh, terms, shape, CELLS, degree, _by_values)

    def sample(self, entities: NDArray, excess: Excess | None = None) -> NDArray:
        samples, dim = [], self._mesh.geometry.dim
        for self._normal.value in np.eye(dim + 1, dim, -1):
            samples.append(super().sample(entities, excess))
        return np.stack(samples, axis=1)

    def at(self, samples: NDArray, reference: NDArray) -> NDArray:
        points, normals = np.split(reference, 2, axis=1)
        values = plain = super().at(samples[:, 0], points)
        for axis, along in enumerate(normals.swapaxes(0, 1), start=1):
            along = np.expand_dims(along, tuple(range(1, plain.ndim - 1)))
            values = values + along * super().at(samples[:, axis] - samples[:, 0], points)
        return values


def moduli(law: NDArray) -> NDArray:
    """One stiffness for each of some samples of a bilinear density: its mean diagonal entry."""
    size, dim = law.shape[-3], law.shape[-1] - 1
    return np.einsum("...ccaa->...", law[..., 1:, 1:]) / (size * dim)


def anisotropies(law: NDArray) -> NDArray:
    """For each of such samples, the stiffness along its stiffest axis over the softest."""
    principal = np.linalg.eigvalsh(np.einsum("...ccab->...ab", law[..., 1:, 1:]))
    return principal[..., -1] / np.maximum(
        principal[..., 0], np.finfo(float).eps * principal[..., -1]
    )


def applied(law: NDArray, jets: NDArray) -> NDArray:
    """What a law (cell, ..., trial slot, point or 1) makes of jets (cell, slot, function, point).

    The result is (cell, ..., function, point).
    """
    cells, slots, functions, points = jets.shape
    rows = int(np.prod(law.shape[1:-2]))
    if law.shape[-1] == 1:
        flat = law.reshape(cells, rows, slots) @ jets.reshape(cells, slots, functions * points)
    else:
        flat = np.einsum("crsq,csnq->crnq", law.reshape(cells, rows, slots, points), jets)
    return flat.reshape(*law.shape[:-2], functions, points)


@cache
def _unturned_nodes(facet: basix.CellType, degree: int) -> NDArray:
    """For each of DOLFINx's permutations of a facet, which turned node falls on each inner node."""
    nodes = inner_nodes(facet, degree)
    if facet == basix.CellType.interval:
        turned = [nodes, 1 - nodes]
    else:
        turned, (x, y) = [], nodes.T
        for _ in basix.geometry(facet):
            turned += [np.column_stack([x, y]), np.column_stack([y, x])]
            x, y = y, 1 - x - y * (facet == basix.CellType.triangle)
    return np.linalg.norm(np.array(turned)[:, :, None] - nodes, axis=3).argmin(axis=1)


def _varies(expression: Any) -> bool:
    return bool(extract_type(expression, ufl.geometry.GeometricQuantity)) or any(
        function.ufl_element().embedded_superdegree for function in extract_coefficients(expression)
    )


def _lowered(integrand: Any) -> Any:
    """The same, with gradients of terminals as its only derivatives."""
    return remove_complex_nodes(apply_derivatives(apply_algebra_lowering(integrand)))


def _highest_derivative(lowered: Any) -> int:
    """The highest order to which an argument is differentiated."""
    orders = [0]
    for gradient in extract_type(lowered, ufl.classes.Grad):
        order = 0
        while isinstance(gradient, ufl.classes.Grad):
            gradient, order = gradient.ufl_operands[0], order + 1
        orders.append(order * isinstance(gradient, ufl.Argument))
    return max(orders)


def _by_values(integrand: Any, domain: ufl.Mesh) -> Any:
    return _by_jets(integrand, domain, order=0)


def _by_jets(integrand: Any, domain: ufl.Mesh, order: int = 1) -> Any:
    """Put a variable in the place of each argument's jet, and differentiate by them."""
    integrand = _lowered(integrand)
    if _highest_derivative(integrand) > order:
        raise SharpMethodError(
            "The sharp method takes first derivatives of the trial and test functions in cells, "
            "and none on facets",
            "Use method='dlm' for this form.",
        )
    arguments = sorted(extract_type(integrand, ufl.Argument), key=lambda a: a.number())
    size, slots = int(np.prod(arguments[0].ufl_shape)), 1 + order * domain.geometric_dimension
    jets = [ufl.variable(fem.Constant(domain, np.zeros((size, slots)))) for _ in arguments]
    mapping = {}
    for argument, jet in zip(arguments, jets, strict=True):
        by_slot = np.array([[jet[c, s] for s in range(slots)] for c in range(size)], object)
        mapping[argument] = _tensor(by_slot[:, 0].reshape(argument.ufl_shape))
        if slots > 1:
            gradient = by_slot[:, 1:].reshape(*argument.ufl_shape, slots - 1)
            mapping[ufl.classes.Grad(argument)] = _tensor(gradient)
    density = ufl.replace(integrand, mapping)
    for jet in jets:
        density = ufl.diff(density, jet)
    if len(jets) == 2:
        c, a, e, b = ufl.indices(4)
        density = ufl.as_tensor(density[c, a, e, b], (c, e, a, b))
    return apply_derivatives(density)


def _tensor(entries: NDArray) -> Any:
    return ufl.as_tensor(entries.tolist()) if entries.ndim else entries.item()


class Material:
    """The background with the outer material, or the body with its own."""

    is_tangent = False
    """Whether the law is a nonlinear one's derivative, which need not be positive at each point."""

    def __init__(
        self, space: fem.FunctionSpace, a: ufl.Form, L: ufl.Form | None, degree: int
    ) -> None:
        """Prepare to sample the forms' data as polynomials of this degree."""
        self.space, self.mesh = space, space.mesh
        self.basis = basis_of(space.element.basix_element)
        self.law = Density(a, space, 2, CELLS, degree)
        self.load = Density(L, space, 1, CELLS, degree)
        self.surface_law, self.surface_load = (
            ShapeDensity(form, space, rank, degree)
            if shape_of(space.mesh)
            else Density(form, space, rank, FACETS, degree)
            for form, rank in ((a, 2), (L, 1))
        )

    def for_kernel(self, laws: NDArray) -> dict[str, object]:
        """The kernels' `Material`, for these samples of the law."""
        return {
            "components": self.space.dofmap.index_map_bs,
            "monomials": self.basis.monomials,
            "law": self.law.polynomials(laws),
        }

    def empty_matrices(self, count: int, height: int, width: int) -> NDArray:
        """Zeros for so many local matrices."""
        size = self.space.dofmap.index_map_bs
        return np.zeros((count, size, size, height, width))


class Materials(NamedTuple):
    """The two sides of the interface."""

    outer: Material
    inner: Material


def normal_fluxes(law: NDArray, jets: NDArray, normals: NDArray) -> NDArray:
    """β∇φ·n, or the traction: (cell, flux component, field component, function, point)."""
    fluxes = applied(law[:, :, :, 1:], jets)
    return np.einsum("ckeanq,caq->ckenq", fluxes, normals)
