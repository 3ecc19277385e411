"""Nitsche's terms, which join the two fields on the interface.

With the jump [u] = u - u₂, a mean {q} of the two fluxes β∇u·n out of the body, a penalty γ and a
contact resistance R, they are, after Juntunen and Stenberg (2009),

    ∫ (γ [u] [v] + {q(u)} [v] + {q(v)} [u] - R {q(u)} {q(v)}) / (1 + γR).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import Polynomials
from fdal_dolfinx.system.sharp.contact import Contact
from fdal_dolfinx.system.sums import MatrixSum, transposes


@dataclass
class _Terms:
    """The kernels' `Terms`."""

    by_cell: NDArray
    by_facet: NDArray
    by_patch: NDArray


def add_nitsche_terms(contact: Contact, matrix: MatrixSum) -> None:
    """Add the terms on all patches but those of holes."""
    solid = contact.surface.moduli[contact.cut.interface.facet_numbers] > 0
    one_sided = contact.weighting.inner_share[:, 0] == 0
    if (solid & one_sided).any():
        _add_one_sided(contact, matrix, solid & one_sided)
    if (solid & ~one_sided).any():
        _add_two_sided(contact, matrix, solid & ~one_sided)


def _add_two_sided(contact: Contact, matrix: MatrixSum, patches: NDArray) -> None:
    basis, material = contact.inner.basis, contact.inner.material(contact.surface.laws)
    terms = _integrated(contact, "nitsche_terms", patches, basis.monomials.count, material)
    terms.by_facet = basis.for_both(terms.by_facet)
    terms.by_patch = basis.for_test_functions(terms.by_patch)
    _add(contact, matrix, patches, terms, contact.surface.nodes)


def _add_one_sided(contact: Contact, matrix: MatrixSum, patches: NDArray) -> None:
    """Without the body's flux, only its functions on the facet take part."""
    basis, element = contact.inner.basis, contact.inner.space.element.basix_element
    closures = np.array(element.entity_closure_dofs[basis.dim - 1])
    on_facet = closures[contact.cut.interface.facets.sides]
    functions = Polynomials(basis.monomials, basis.in_monomials[on_facet])
    count = closures.shape[1]
    terms = _integrated(contact, "one_sided_terms", patches, count, functions, count)
    _add(
        contact, matrix, patches, terms, np.take_along_axis(contact.surface.nodes, on_facet, axis=1)
    )


def _integrated(
    contact: Contact, kernel: str, patches: NDArray, height: int, *inner: object
) -> _Terms:
    """What a kernel makes of some patches, for so many inner functions, given as it needs."""
    outer, cut, surface = contact.outer, contact.cut, contact.surface
    width = outer.basis.monomials.count
    terms = _Terms(
        by_cell=outer.empty_matrices(len(cut.cells), width, width),
        by_facet=outer.empty_matrices(len(surface.moduli), height, height),
        by_patch=outer.empty_matrices(patches.sum(), height, width),
    )
    quadrature = cut.interface.quadrature(contact.degree, cut.cells, cut.maps, patches)
    weights = {name: values[patches] for name, values in contact.weighting._asdict().items()}
    weights["resistance"] = contact.resistance.polynomials(surface.resistances)
    library.call(kernel, quadrature, outer.material(contact.cells.laws), *inner, weights, terms)
    return terms


def _add(
    contact: Contact, matrix: MatrixSum, patches: NDArray, terms: _Terms, nodes: NDArray
) -> None:
    """Add terms that are still in the outer monomials; `nodes` go by facet."""
    basis, outer_nodes = contact.outer.basis, contact.cells.nodes
    cells, facets = contact.among_cut[patches], contact.cut.interface.facet_numbers[patches]
    met = np.unique(cells)
    half = basis.for_both(terms.by_cell[met])
    matrix.add(outer_nodes[met], half + transposes(half))
    met = np.unique(facets)
    matrix.add(nodes[met], terms.by_facet[met] + transposes(terms.by_facet[met]))
    across = basis.for_trial_functions(terms.by_patch)
    matrix.add_with_transposes(nodes[facets], across, outer_nodes[cells])
