"""Where a flow crosses the interface, the side that it enters takes the other's value.

For a law with the term b·∇u v, that side gets ∫ |b·n| (u - the other's u) v. Without it, a small
jump of u would lose its share of all the heat that the flow carries.
"""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.terms.interfaces import Interface
from fdal_dolfinx.support.records import rows

# From the tangent map of a curved or skewed cell.
_NEWTON_STEPS = 3


class InflowTerms:
    """They act between two materials in perfect contact, and on a scalar field alone."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface

    def add_matrices(self, matrix: MatrixSum) -> None:
        """Add the terms, if a law has any advection."""
        interface = self._interface
        front, back = interface.front, interface.back
        inner, outer = front.region.material, back.region.material
        flows = any(side.laws[..., 0, 1:].any() for side in (front, back))
        if inner.space.value_size > 1 or not flows:
            return
        resistances = interface.resistance.coefficients
        perfect = ~resistances.any(axis=tuple(range(1, resistances.ndim)))
        joined = (np.minimum(*interface.trace_constants) > 0) & perfect[
            interface.patches.facet_numbers
        ]
        for points in interface.points(4 * (inner.basis.size + outer.basis.size)):
            cells, area = interface.back_rows[points.patches], points.true.area
            in_cells = self._in_back(cells, points.true.x)
            outer_flow = outer.law.at(back.laws[cells], in_cells)[:, 0, 0, 0, 1:]
            inner_flow = inner.law.at(front.laws[points.facets], points.reference)[:, 0, 0, 0, 1:]
            # The normal leaves the front.
            into_back = np.maximum((outer_flow * area).sum(axis=1, keepdims=True), 0)
            into_front = np.maximum(-(inner_flow * area).sum(axis=1, keepdims=True), 0)
            behind, ahead = outer.basis.values(in_cells), inner.basis.values(points.reference)
            tests = np.hstack([into_back * behind, -into_front * ahead])
            local = tests @ np.hstack([behind, -ahead]).mT
            nodes, kept = (
                np.hstack([back.nodes[cells], front.nodes[points.facets]]),
                joined[points.patches],
            )
            matrix.add(nodes[kept], local[kept, None, None])

    def add_loads(self, numbering: Numbering, vector: PETSc.Vec) -> None:
        """They have none."""

    def _in_back(self, cells: NDArray, x: NDArray) -> NDArray:
        """The reference coordinates of points in the back's cells."""
        interface = self._interface
        reference = rows(interface.back_maps, cells).pull_back(x)
        if interface.back.facets is not None:
            facets = rows(interface.back.facets, cells)
            for _ in range(_NEWTON_STEPS):
                guess = facets.map(reference)
                reference += np.einsum("craq,caq->crq", guess.inverse, x - guess.x)
        return reference
