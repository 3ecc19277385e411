"""Interfaces: where two regions meet, and are joined by Nitsche's terms.

kernels/nitsche.c states the terms and integrates them. Their mean flux leans toward the side with
the smaller trace constant, which also sets the penalty. So a stiff body leaves both to the
material around it, and on a hole they vanish.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.block_assembly import MatrixSum, transposes
from fdal_dolfinx.geometry.cut.patches import Patches, Points
from fdal_dolfinx.geometry.facets import Facets
from fdal_dolfinx.geometry.shapes.patches import FlatPatches, FlatPoints
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import Polynomials
from fdal_dolfinx.meshes.cells import AffineCells
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.support.records import rows

# The penalty over the least one that keeps the matrix definite. More makes the flux in a finely
# meshed stiff body noisier, and less the flux next to it.
SAFETY = 2.5
# A smaller share of the front in the mean flux is dropped, and with it two thirds of the couplings.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class InterfaceSide:
    """One region's cells along an interface, a row for each. They may be another rank's."""

    region: Region
    nodes: NDArray
    """The system's numbers of the cell's nodes."""
    laws: NDArray
    trace_constants: NDArray
    """Bounds on the squared flux through the interface, by the cell's energy; zero in a hole."""
    loads: Callable[[], NDArray]
    """Samples the region's current load. Collective."""
    facets: Facets | None = None
    """The facets of the cells that lie in the interface, unless it cuts through them."""
    safety: NDArray | float = SAFETY


class Weighting(NamedTuple):
    """The two sides' shares in the mean flux, and the penalty, by patch."""

    front_share: NDArray
    back_share: NDArray
    penalty: NDArray


@dataclass
class _Blocks:
    """The kernels' `Terms`."""

    front: NDArray
    back: NDArray
    across: NDArray


@dataclass(frozen=True)
class Interface:
    """Patches on the facets of one region, the *front*, that lie against another, the *back*.

    Around shapes, the front and the back are two pieces of one cell.
    """

    patches: Patches | FlatPatches
    front: InterfaceSide
    """With a row for each of the patches' facets."""
    back: InterfaceSide
    back_rows: NDArray
    """For each patch, the back's cell."""
    back_maps: AffineCells
    """Exact for cut cells, and a first guess for cells behind facets."""
    resistance: Polynomials
    """By the front's row."""
    back_alone: NDArray | bool = False
    """The patches on which the mean flux must be the back's."""
    least_penalty: NDArray | float = 0.0
    """By patch; wires need more than the trace constants ask for."""

    def points(self, work: int) -> Iterator[Points | FlatPoints]:
        """Batches of points, for a caller who holds so many numbers at each."""
        if isinstance(self.patches, FlatPatches):
            return self.patches.points(rows(self.back_maps, self.back_rows), self.degree, work)
        assert self.front.facets is not None
        return self.patches.points(self.front.facets, self.degree, work)

    @property
    def degree(self) -> int:
        """That of the rule on the patches."""
        bases = [side.region.material.basis for side in (self.front, self.back)]
        # A curved body's integrands are not polynomials, and in 2D points are cheap.
        return 2 * max(basis.degree for basis in bases) + (4 if bases[0].dim == 2 else 2)

    @cached_property
    def trace_constants(self) -> tuple[NDArray, NDArray]:
        """The front's and the back's, by patch."""
        front = self.front.trace_constants[self.patches.facet_numbers]
        return front, self.back.trace_constants[self.back_rows]

    @cached_property
    def weighting(self) -> Weighting:
        """The usual shares follow the trace constants.

        Their squares keep the stiffer side's errors, which that would let through at full size,
        out of the softer side's flux.
        """
        front, back = self.trace_constants
        back = np.maximum(back, np.finfo(float).tiny)
        length = np.hypot(front, back)
        one_sided = ((back / length) ** 2 < _LEAST_SHARE) | self.back_alone
        front_share = np.where(one_sided, 0, (back / length) ** 2)
        back_share = np.where(one_sided, 1, (front / length) ** 2)
        front_safety, back_safety = (
            np.broadcast_to(side.safety, len(side.nodes))[own]
            for side, own in ((self.front, self.patches.facet_numbers), (self.back, self.back_rows))
        )
        penalty = front_safety * front_share**2 * front + back_safety * back_share**2 * back
        return Weighting(front_share, back_share, np.maximum(penalty, self.least_penalty))

    def add_matrices(self, matrix: MatrixSum) -> None:
        """Add Nitsche's terms."""
        basis, nodes = self.front.region.material.basis, self.front.nodes
        facets = self.front.facets
        one_sided = (self.weighting.front_share == 0) & (facets is not None)
        if facets is not None and (chosen := self._solid & one_sided).any():
            # Without the front's flux, only its functions on the facet take part.
            element = self.front.region.material.space.element.basix_element
            closures = np.array(element.entity_closure_dofs[basis.dim - 1])
            on_facet = closures[facets.sides]
            functions = Polynomials(basis.monomials, basis.in_monomials[on_facet])
            blocks = self._blocks(chosen, functions, closures.shape[1])
            self._add(matrix, chosen, blocks, np.take_along_axis(nodes, on_facet, axis=1))
        if (chosen := self._solid & ~one_sided).any():
            blocks = self._blocks(chosen, None, basis.monomials.count)
            blocks.front = basis.for_both(blocks.front)
            blocks.across = basis.for_test_functions(blocks.across)
            self._add(matrix, chosen, blocks, nodes)

    def add_loads(self, numbering: Numbering, vector: PETSc.Vec) -> None:
        """Add the terms of the flux that the regions' loads give without any field. Collective."""
        sides = self.front, self.back
        materials = [side.region.material for side in sides]
        if not any(material.load.uses_gradients for material in materials):
            return
        loads = [m.load.polynomials(side.loads()) for m, side in zip(materials, sides, strict=True)]
        sums = [
            np.zeros((len(side.nodes), numbering.size, material.basis.monomials.count))
            for material, side in zip(materials, sides, strict=True)
        ]
        library.call("nitsche_loads", *self._for_kernel(self._solid), *loads, *sums)
        for material, side, local in zip(materials, sides, sums, strict=True):
            numbering.add_vectors(vector, side.nodes, local @ material.basis.in_monomials.T)

    @property
    def _solid(self) -> NDArray:
        """The patches with material on both sides."""
        return np.minimum(*self.trace_constants) > 0

    def _for_kernel(self, chosen: NDArray) -> tuple[dict[str, object], dict[str, object]]:
        """The kernels' `Quadrature` and `Interface`, for some of the patches."""
        quadrature = self.patches.quadrature(self.degree, self.back_rows, self.back_maps, chosen)
        return quadrature, {
            "front": self.front.region.material.for_kernel(self.front.laws),
            "back": self.back.region.material.for_kernel(self.back.laws),
            **{name: values[chosen] for name, values in self.weighting._asdict().items()},
            "resistance": self.resistance,
            "front_maps": None if self.front.facets is None else self.front.facets.for_kernel(),
            "back_maps": None if self.back.facets is None else self.back.facets.for_kernel(),
        }

    def _blocks(self, chosen: NDArray, functions: Polynomials | None, count: int) -> _Blocks:
        """The terms for so many functions of the front, and the back's monomials."""
        back = self.back.region.material
        width = back.basis.monomials.count
        blocks = _Blocks(
            front=back.empty_matrices(len(self.front.nodes), count, count),
            back=back.empty_matrices(len(self.back.nodes), width, width),
            across=back.empty_matrices(chosen.sum(), count, width),
        )
        library.call("nitsche_matrices", *self._for_kernel(chosen), functions, count, blocks)
        return blocks

    def _add(self, matrix: MatrixSum, chosen: NDArray, blocks: _Blocks, nodes: NDArray) -> None:
        """Add blocks that are still in the back's monomials; `nodes` are the front's."""
        basis = self.back.region.material.basis
        cells, facets = self.back_rows[chosen], self.patches.facet_numbers[chosen]
        met = np.unique(cells)
        half = basis.for_both(blocks.back[met])
        matrix.add(self.back.nodes[met], half + transposes(half))
        met = np.unique(facets)
        matrix.add(nodes[met], blocks.front[met] + transposes(blocks.front[met]))
        across = basis.for_trial_functions(blocks.across)
        matrix.add_with_transposes(nodes[facets], across, self.back.nodes[cells])
