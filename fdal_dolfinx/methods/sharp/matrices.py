"""Assembles the sharp method's matrices from its regions and interfaces, and keeps what holds."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.assembly import modes
from fdal_dolfinx.assembly.body_forces import (
    BodyForces,
    Force,
    Forces,
    stiff_cores,
    unresisted_by_body,
)
from fdal_dolfinx.assembly.stiffness import is_symmetric
from fdal_dolfinx.assembly.vectors import nodes_of, owned_points, summed_at_nodes
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.given import Changes, Forms
from fdal_dolfinx.forms.material import CELLS, Sampled, anisotropies, moduli
from fdal_dolfinx.forms.spaces import check_spaces
from fdal_dolfinx.forms.subdomains import NarrowedForm, Subdomain, cell_integrals
from fdal_dolfinx.geometry.cut.background import cutter_for
from fdal_dolfinx.geometry.cut.cutter import Cutter
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.cells import flat_cells
from fdal_dolfinx.meshes.components import Bodies, label_bodies
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.methods.sharp.checks import check_forms, floating_pieces
from fdal_dolfinx.methods.sharp.copies import number_pieces
from fdal_dolfinx.methods.sharp.fixed_values import FixedValues
from fdal_dolfinx.methods.sharp.geometry import Geometry, place_in_background
from fdal_dolfinx.methods.sharp.merged_matrix import whole_matrix
from fdal_dolfinx.methods.sharp.numbering import Block, Numbering
from fdal_dolfinx.methods.sharp.regions import Region
from fdal_dolfinx.methods.sharp.shapes.geometry import ShapeGeometry
from fdal_dolfinx.methods.sharp.shapes.region import ShapeRegion
from fdal_dolfinx.methods.sharp.shapes.surface import ShapeSurface
from fdal_dolfinx.methods.sharp.system import SharpSystem
from fdal_dolfinx.methods.sharp.terms.assembled import Surface, Terms
from fdal_dolfinx.methods.sharp.terms.balanced import BalancedStiffness
from fdal_dolfinx.methods.sharp.terms.body_surface import BodySurface, cell_moduli
from fdal_dolfinx.methods.sharp.transfers import Transfers
from fdal_dolfinx.support.linalg import Owner, added, diagonal, times
from fdal_dolfinx.support.parallel import global_max, global_min, global_sum
from fdal_dolfinx.support.timing import Stopwatch


class Placement(NamedTuple):
    """How a body is put into a background; by default, within its boundary."""

    cutter: Callable[[Mesh], Cutter] = cutter_for
    geometry: Callable[[Forms, Bodies, Cutter], Geometry] = place_in_background


@dataclass(frozen=True)
class Assembly:
    """A system, with all that its loads and its results need."""

    system: SharpSystem
    geometry: Geometry | ShapeGeometry
    numbering: Numbering
    regions: list[Region]
    """The outer material, then the body."""
    terms: Terms
    blocks: list[Block]
    """Those that the numbering has made; with the body's own matrix they add up to the system."""
    fixed: FixedValues
    forces: Forces
    """Apply A₂ without the errors of a huge jump."""


class _Spread(NamedTuple):
    """Of a material's stiffness."""

    least: float
    most: float
    anisotropy: float

    @classmethod
    def of(cls, comm: MPI.Comm, laws: NDArray) -> _Spread:
        stiffness = moduli(laws)
        anisotropy = global_max(comm, anisotropies(laws[stiffness > 0]))
        return cls(global_min(comm, stiffness), global_max(comm, stiffness), anisotropy)


class SharpMatrices:
    """Owns the matrices of one problem, and assembles them again only where it has changed."""

    def __init__(
        self,
        forms: Forms,
        stopwatch: Stopwatch,
        numbering: Numbering,
        placement: Placement,
        summed: bool = False,
    ) -> None:
        """Check the forms; assembly waits.

        Args:
            forms: The forms, with the body's whole material.
            stopwatch: Takes the time of the coupling.
            numbering: Of the background's space and the body's.
            placement: Finds where they meet.
            summed: Whether the body's material is a sum, in which a hole cancels only to rounding.
        """
        check_forms(forms)
        self._forms, self._stopwatch, self._comm = forms, stopwatch, forms.comm
        self._numbering, self._placement, self._cancellation = numbering, placement, 1e-14 * summed
        terms = [] if forms.resistance is None else [(Subdomain.everywhere(), forms.resistance)]
        self.resistance = Sampled(forms.body_space.mesh, terms, (), CELLS, 2)
        # The body's integrals over its surface involve both sides, so they are among the `Terms`.
        integrals = (forms.a, forms.L), (cell_integrals(forms.a2), cell_integrals(forms.L2))
        self._outer, self._body = (
            Region(material, NarrowedForm(a), NarrowedForm(L), numbers, filled=np.empty(0, bool))
            for material, (a, L), numbers in zip(
                forms.materials, integrals, numbering.numbers, strict=True
            )
        )
        self._shape, self._parts = shape_of(forms.body_space.mesh), label_bodies(forms.body_space)
        self._body_forces = BodyForces(cell_integrals(forms.a2), self._parts)
        self._own_cut, self._own_A, self._own_A2, self._own = (Owner() for _ in range(4))

    def assemble(self, changes: Changes) -> Assembly:
        """The system, with all that depends on these changes assembled again. Collective."""
        self._own.destroy()
        moved = changes.background_mesh or changes.body_mesh
        if moved:
            with self._stopwatch.phase("coupling"):
                self._place(changes.background_mesh)
            self._forms.note_cut(self._geometry.cut)
        self._outer.look_up_solutions()
        if moved or changes.a:
            self._assemble_outer()
        if changes.body_mesh or changes.a2 or (changes.a and self._cancellation):
            self._assemble_body()
        regions, geometry = [self._outer, self._body], self._geometry
        with self._stopwatch.phase("coupling"):
            surface = self._surface()
            terms = self._own(Terms(self._outer, surface, self._numbering))
        system, forces = self._combine(terms, surface)
        system.warnings += geometry.warnings + terms.warnings + surface.idle_resistances()
        blocks = [self._A, terms.between, *filter(None, [terms.within, terms.inside])]
        return Assembly(
            system, geometry, self._numbering, regions, terms, blocks, self._fixed, forces
        )

    def destroy(self) -> None:
        """Free the matrices."""
        for owner in (self._own, self._own_A2, self._own_A, self._own_cut):
            owner.destroy()

    def _place(self, background_moved: bool) -> None:
        forms, own = self._forms, self._own_cut
        own.destroy()
        check_spaces(forms.body_space, forms.space)
        if background_moved:
            self._cutter = self._placement.cutter(forms.space.mesh)
            self._grid = find_grid(forms.space.mesh)
        numbering = self._numbering
        if self._shape:
            around = own(ShapeGeometry(forms, self._shape, self._parts))
            self._geometry: Geometry | ShapeGeometry = around
            pieces = around.number_pieces(numbering)
            self._fixed = own(FixedValues.around_shapes(forms, around, pieces, numbering))
        else:
            cutter = self._cutter
            self._geometry = geometry = own(self._placement.geometry(forms, self._parts, cutter))
            may_be_thin = geometry.delivery.send(geometry.may_be_thin)
            pieces = number_pieces(forms.space, geometry.cut, cutter, may_be_thin, numbering)
            geometry.cut = pieces.cut
            fixed = FixedValues.around_mesh(forms, geometry, pieces, numbering, cutter.touching)
            self._fixed = own(fixed)
        outer, inner = numbering.numbers
        self._outer = dataclasses.replace(
            self._outer, numbers=outer, partial=pieces, data_excess={}
        )
        self._body = dataclasses.replace(self._body, numbers=inner)

    def _assemble_outer(self) -> None:
        self._own_A.destroy()
        cut, comm = self._geometry.cut, self._comm
        # The outer material is known in all cells, even if the body leaves none uncut.
        some = np.arange(len(cut.uncut))[:: max(len(cut.uncut) // 2000, 1)]
        laws = self._outer.material.law.sample(np.union1d(some, cut.cells))
        self._outer_material = _Spread.of(comm, laws)
        is_void = bool(self._shape) and self._outer_material.most == 0
        if self._shape and self._outer_material.least == 0 and not is_void:
            raise InputError(
                "The outer material is zero in only part of the background. Make it zero "
                "everywhere, or add that part to the list of shapes, as a hole."
            )
        filled = cut.uncut & (not is_void)
        self._outer = dataclasses.replace(self._outer, filled=filled, is_void=is_void)
        self._A = self._own_A(self._numbering.on_background(self._outer.matrix("a", self._grid)))

    def _assemble_body(self) -> None:
        self._own_A2.destroy()
        floor, space = self._cancellation * self._outer_material.most, self._forms.body_space
        self._moduli = cell_moduli(self._body.material, floor)
        if self._shape:
            self._body = ShapeRegion.of(self._body, self._shape, self._moduli > 0)
            irregular = np.arange(len(self._shape.pieces))
        else:
            self._body = dataclasses.replace(self._body, filled=self._moduli > 0)
            irregular = flat_cells(space.mesh)
        self._A2 = self._own_A2(self._body.matrix("a2"))
        self._in_irregular_cells = np.repeat(nodes_of(space, irregular), self._numbering.size)

    def _surface(self) -> Surface:
        body, geometry, numbering = self._body, self._geometry, self._numbering
        if isinstance(geometry, ShapeGeometry):
            assert isinstance(body, ShapeRegion)
            return ShapeSurface(body, self.resistance, geometry, numbering)
        return BodySurface(body, self._moduli, self.resistance, geometry, numbering)

    def _combine(self, terms: Terms, surface: Surface) -> tuple[SharpSystem, Forces]:
        forms, comm, geometry, given = self._forms, self._comm, self._geometry, self._fixed.given
        A, interface, size = self._A.matrix, terms.between.matrix, self._numbering.size
        outer, is_void = self._outer_material, self._outer.is_void
        if is_void:
            # The body is then the material that all else is measured against.
            assert terms.inside is not None
            solid = np.flatnonzero(self._body.filled)
            outer = _Spread.of(
                comm, self._body.material.law.sample(solid[:: len(solid) // 2000 + 1])
            )
            unit = _typical_entry(terms.inside.matrix)
        else:
            unit = _typical_entry(A, interface, self._A2)
        A2, forces = self._body_stiffness(terms, unit)
        matrix, free, band = whole_matrix(A, A2, interface, given, unit)
        outer_symmetric, body_symmetric = is_symmetric(A), is_symmetric(self._A2)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, outer_symmetric and body_symmetric)
        self._own(matrix)
        points = self._numbering.with_copies(owned_points(forms.space))
        frame, notes = modes.Frame.around(comm, points), []
        softest, stiffest = global_min(comm, self._moduli), global_max(comm, self._moduli)
        # In a periodic cell, a loose grain has no load, so its field is a rigid motion.
        if (softest == 0 or is_void) and not geometry.cell:
            places = np.vstack([points, owned_points(forms.body_space)])
            notes = floating_pieces(matrix, free, frame, places, leave_out=bool(self._shape))
        # Multigrid is as poor at joins, and in flat or cut cells, as it is at the interface.
        band[self._numbering.outer :] |= self._in_irregular_cells
        if terms.within:
            band |= diagonal(terms.within.matrix) != 0
        band &= free

        bodies = geometry.particles.bodies
        on_body = slice(A.getLocalSize()[0], None)
        labels = np.repeat(bodies.labels[: len(geometry.body_points)], size)
        entries = self._whole_cells_entries(unit / outer.most) if self._shape else diagonal(A2)
        together, has_cores = stiff_cores(comm, entries, labels, bodies.total, unit)
        rigid = modes.rigid_modes(
            forms.body_space,
            bodies,
            frame,
            on_background=frame.modes(points, size),
            force=lambda mode: free[on_body] * forces.on_modes(mode),
            free=free[on_body] & together,
            points=geometry.body_points,
        )

        held = global_sum(comm, np.bincount(labels, given[on_body], bodies.total).astype(float)) > 0
        grid = None if geometry.cell or self._numbering.has_copies or is_void else self._grid
        regions = [self._outer, self._body]
        transfers = self._own(
            Transfers(forms, regions, self._numbering, grid, frame, A, given, free)
        )
        system = SharpSystem(
            A=A,
            A2=A2,
            interface=interface,
            matrix=matrix,
            free=free,
            band=band,
            # A stiff fibre is pulled by its own image as hard as by a held side.
            anchored=(held | geometry.particles.spanning)[labels],
            unit=unit,
            jumps=(softest / outer.most, stiffest / outer.least),
            has_resistance=forms.resistance is not None or forms.contacts is not None,
            has_cores=has_cores,
            anisotropy=outer.anisotropy,
            outer_contrast=outer.most / outer.least,
            comm=comm,
            dimension=forms.space.mesh.geometry.dim,
            modes=rigid,
            body_force=lambda values: free[on_body] * forces.on_deformations(values),
            null_modes=self._null_modes(interface, A2, rigid, forces, free, unit),
            mesh_ratio=geometry.mesh_ratio,
            prolongations=transfers.from_grids if grid else None,
            to_linear=transfers.from_linear if self._outer.material.basis.degree > 1 else None,
            around_bodies=partial(_around_bodies, geometry, self._numbering, self._outer, surface),
            has_copies=self._numbering.has_copies,
            outer_symmetric=outer_symmetric,
            body_symmetric=body_symmetric,
            periodic=geometry.cell is not None,
            cut_cells=partial(_cut_cells, regions, self._numbering) if self._shape else None,
            warnings=notes,
        )
        return system, forces

    def _body_stiffness(self, terms: Terms, unit: float) -> tuple[PETSc.Mat, Forces]:
        """A₂ with the cells of shapes and the joins between parts, and the ways to apply it."""
        if self._shape:
            own = Forces(partial(times, self._A2), partial(times, self._A2))
        else:
            own = self._body_forces.choose(self._A2, np.array([unit]), self._body.filled)
        A2, parts, geometry = self._A2, [], self._geometry
        for block in filter(None, [terms.inside, terms.within]):
            groups = geometry.particles.bodies
            if isinstance(geometry, ShapeGeometry) and block is terms.inside:
                groups = geometry.grains
            entries = diagonal(A2) + diagonal(block.matrix)[self._numbering.outer :]
            parts.append(self._own(BalancedStiffness(block, geometry, groups, entries != 0)))
            A2 = self._own(added(A2, parts[-1].matrix))

        def with_parts(force: Force) -> Force:
            return lambda values: sum((part.force(values) for part in parts), force(values))

        return A2, own._replace(
            on_modes=with_parts(own.on_modes), on_deformations=with_parts(own.on_deformations)
        )

    def _whole_cells_entries(self, per_modulus: float) -> NDArray:
        """About the diagonal that A₂ would have if a shape cut no cell."""
        space, solid = self._forms.body_space, self._moduli[:, None, None]
        counted = np.dstack([solid, solid > 0])
        sums, counts = summed_at_nodes(space, space.dofmap.list, counted).T
        return np.repeat(per_modulus * sums / np.maximum(counts, 1), self._numbering.size)

    def _null_modes(
        self,
        interface: PETSc.Mat,
        A2: PETSc.Mat,
        rigid: modes.RigidModes,
        forces: Forces,
        free: NDArray,
        unit: float,
    ) -> NDArray:
        """The modes that vanish where values are given, and that no term resists."""
        A, everywhere = self._A.matrix, np.vstack([rigid.background, rigid.body])
        responses = modes.multiply(interface, everywhere)
        responses[: len(rigid.background)] += modes.multiply(A, rigid.background)
        entries = np.abs(diagonal(interface)) + unit
        entries[: len(rigid.background)] += diagonal(A)
        responses *= (free / entries)[:, None]
        material = np.append(diagonal(A), diagonal(A2)) + diagonal(interface) != 0
        held = self._fixed.given & material
        responses[held] = everywhere[held]
        loose = modes.null_combinations(self._comm, everywhere, responses)
        # Images and loose pieces of shapes have no part in a motion.
        moving = free[len(rigid.background) :, None] if self._shape else 1
        return unresisted_by_body(loose, rigid.body * moving, A2, forces.on_modes, unit)


def _typical_entry(*matrices: PETSc.Mat) -> float:
    """The mean diagonal entry of the first of some matrices that has any."""
    for matrix in matrices:
        entries, comm = diagonal(matrix), matrix.getComm().tompi4py()
        # A huge transfer coefficient on a side must not count.
        conducting = entries * (times(matrix, np.ones(len(entries))) <= entries / 10)
        entries = conducting if global_max(comm, conducting) > 0 else entries
        # A large contact resistance makes some of Nitsche's entries negative.
        total, count = global_sum(comm, np.array([np.abs(entries).sum(), (entries != 0).sum()]))
        if count:
            return float(total / count)
    return 1.0


def _cut_cells(regions: list[Region], numbering: Numbering) -> tuple[NDArray, NDArray]:
    pieces = [region.partial for region in regions if region.partial]
    nodes = numbering.originals(np.vstack([own.nodes for own in pieces]))
    return np.concatenate([own.cut.cells for own in pieces]), nodes


def _around_bodies(
    geometry: Geometry | ShapeGeometry,
    numbering: Numbering,
    outer: Region,
    surface: Surface,
    chosen: NDArray,
) -> NDArray:
    """From a mask of the bodies, their unknowns and those of the cells that they cut."""
    assert outer.partial is not None
    cut, size = geometry.cut, numbering.size
    patch_rows = geometry.outward.backs if isinstance(geometry, ShapeGeometry) else cut.rows
    met = patch_rows[chosen[surface.bodies_at_cut]]
    nodes = outer.partial.nodes[np.unique(met)]
    around = numbering.summed(nodes, np.ones((*nodes.shape, size))) > 0
    labels = geometry.particles.bodies.labels[: len(geometry.body_points)]
    return np.append(around[: numbering.outer], np.repeat(chosen[labels], size))
