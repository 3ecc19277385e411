"""Assembles the sharp method's system and its load, again only where the forms have changed."""

from __future__ import annotations

from petsc4py import PETSc

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.coupling.checks import check_spaces
from fdal_dolfinx.coupling.cut.background import cutter_for
from fdal_dolfinx.meshes.components import label_bodies
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.linalg import Owner, diagonal, entrywise, rescale, stacked, times
from fdal_dolfinx.support.parallel import global_max, global_min, global_sum
from fdal_dolfinx.support.timing import Stopwatch
from fdal_dolfinx.system import modes
from fdal_dolfinx.system.base import Load, Parts, Result
from fdal_dolfinx.system.body_forces import BodyForces, Forces, stiff_cores, unresisted_by_body
from fdal_dolfinx.system.densities import CELLS, Sampled, anisotropies, moduli
from fdal_dolfinx.system.forms import Changes, Forms
from fdal_dolfinx.system.local_matrices import assemble_by_products, is_slow_in_dolfinx
from fdal_dolfinx.system.regions import NarrowedForm, Region, cell_integrals
from fdal_dolfinx.system.sharp.blocks import SharpSystem
from fdal_dolfinx.system.sharp.checks import check_forms, refuse_hidden_conditions
from fdal_dolfinx.system.sharp.floating import refuse_floating_pieces
from fdal_dolfinx.system.sharp.geometry import Geometry
from fdal_dolfinx.system.sharp.interface import InterfaceTerms
from fdal_dolfinx.system.sharp.numbering import Numbering
from fdal_dolfinx.system.sharp.results import Loads, SharpResults
from fdal_dolfinx.system.sharp.shielded import shielded_unknowns
from fdal_dolfinx.system.sharp.surface import cell_moduli
from fdal_dolfinx.system.sharp.transfers import embedding, grid_transfers, linear_space
from fdal_dolfinx.system.sharp.walls import held_nodes
from fdal_dolfinx.system.sharp.whole import whole_matrix
from fdal_dolfinx.system.stiffness import assemble_symmetric, checked_symmetric
from fdal_dolfinx.system.uniform import assemble_uniform, has_uniform_cells
from fdal_dolfinx.system.vectors import (
    assemble_vector,
    dirichlet_values,
    free_unknowns,
    nodes_of,
    owned_points,
    owned_size,
    require_finite,
)


class SharpAssembler:
    """Owns the matrices of one problem of the sharp method."""

    def __init__(self, forms: Forms, stopwatch: Stopwatch, summed: bool) -> None:
        """Check the forms; assembly waits.

        Args:
            forms: The forms, with the body's whole material.
            stopwatch: Takes the time of the coupling.
            summed: Whether that material is a sum, in which a hole cancels only to rounding.
        """
        check_forms(forms)
        self._forms, self._stopwatch, self._comm = forms, stopwatch, forms.comm
        self._cancellation = 1e-14 * summed
        self._sides = forms.sides
        terms = [] if forms.resistance is None else [(Region.everywhere(), forms.resistance)]
        self._resistance = Sampled(forms.body_space.mesh, terms, (), CELLS, 2)
        self._a, self._L = NarrowedForm(forms.a), NarrowedForm(forms.L)
        self._a2, self._L2 = (NarrowedForm(cell_integrals(f)) for f in (forms.a2, forms.L2))
        self._numbering = Numbering(forms.space, forms.body_space)
        self._not_given = free_unknowns(forms.space, forms.bcs)
        self._bodies = label_bodies(forms.body_space)
        self._body_forces = BodyForces(cell_integrals(forms.a2), self._bodies)
        self._own_cut, self._own_A, self._own_A2, self._own = (Owner() for _ in range(4))

    def assemble(self, changes: Changes) -> SharpSystem:
        """The system, with all that depends on these changes assembled again."""
        self._own.destroy()
        moved = changes.background_mesh or changes.body_mesh
        if moved:
            with self._stopwatch.phase("coupling"):
                self._cut(changes.background_mesh)
        if moved or changes.a:
            self._assemble_background()
        if changes.body_mesh or changes.a2 or (changes.a and self._cancellation):
            self._assemble_body()
        with self._stopwatch.phase("coupling"):
            arguments = self._geometry, self._numbering, self._bodies, self._moduli
            self._interface = self._own(InterfaceTerms(self._sides, self._resistance, *arguments))
        self._system = self._combine()
        return self._system

    def load(self) -> Load:
        """The current right-hand side; the columns of the given unknowns move into it."""
        forms, system = self._forms, self._system
        outer = dirichlet_values(forms.space, forms.bcs)
        f = assemble_vector(forms.space, self._outer_load)
        g = assemble_vector(forms.body_space, self._inner_load)
        whole = Loads(f, g, self._interface.load())
        named = {"Dirichlet data": outer, "load L": f, "load L2": g, "load": whole.interface}
        require_finite(self._comm, named)
        self._loads = loads = whole.less_offset(system, self._forces, self._on_both_meshes(outer))
        given = self._on_both_meshes(outer - loads.offset[: len(f)] * ~self._not_given)
        outer, inner = np.split(given, [len(f)])
        inner_force = self._forces.on_modes(inner) if self._held else 0
        forces = np.append(loads.background - times(system.A, outer), loads.body - inner_force)
        forces += loads.interface - times(system.interface, given)
        background, body = np.split(forces * system.free, [len(f)])
        resisted = (whole.total - loads.total) * system.free
        return Load(
            Parts(background, body, np.empty(0)), given, system.free, loads.offset, resisted
        )

    def _on_both_meshes(self, outer: NDArray) -> NDArray:
        """The background's Dirichlet values, and those that a body at a wall takes from them."""
        count = len(self._given) - len(outer)
        inner = times(self._held.values, outer) if self._held else np.zeros(count)
        return np.append(outer * self._given[: len(outer)], inner)

    def nodal_loads(self) -> NDArray:
        """The current loads on the background, then the body, before any Dirichlet condition."""
        f = assemble_vector(self._forms.space, self._outer_load)
        g = assemble_vector(self._forms.body_space, self._inner_load)
        return np.append(f, g) + self._interface.load()

    def result(self, values: Parts[NDArray]) -> Result:
        """The fields, and each body's totals."""
        arguments = self._geometry, self._bodies, self._system, self._given, self._moduli > 0
        results = SharpResults(
            self._sides,
            *arguments,
            self._loads,
            self._forces.on_modes,
            self._held,
            ~self._not_given,
        )
        return results.of(values, self._forms.multiplier_space)

    def destroy(self) -> None:
        """Free the matrices."""
        for owner in (self._own, self._own_A2, self._own_A, self._own_cut):
            owner.destroy()

    def _cut(self, background_moved: bool) -> None:
        forms, own = self._forms, self._own_cut
        own.destroy()
        check_spaces(forms.body_space, forms.space)
        if background_moved:
            self._cutter, self._grid = cutter_for(forms.space.mesh), find_grid(forms.space.mesh)
        self._geometry = geometry = own(
            Geometry(forms.space, forms.body_space, self._bodies, self._cutter)
        )

        cut, self._held = geometry.cut, None
        areas = np.bincount(cut.boundary.facet_numbers, minlength=len(cut.boundary.facets))
        at_wall = geometry.pairs[cut.delivery.collect(areas.astype(float)) > 0]
        if self._comm.allreduce(len(at_wall)):
            self._held = held_nodes(
                *self._sides, at_wall, self._not_given, self._cutter.touching, own
            )
        refuse_hidden_conditions(forms.space, cut, self._not_given)
        held = self._held.held if self._held else np.zeros(owned_size(forms.body_space), bool)
        shielded = shielded_unknowns(forms.space, cut, self._not_given) if self._held else False
        self._given = np.append(~(self._not_given | shielded), held)

    def _assemble_background(self) -> None:
        self._own_A.destroy()
        cut = self._geometry.cut
        active = cut.uncut.copy()
        active[cut.cells] = True
        if has_uniform_cells(self._forms.a, self._grid):
            A = checked_symmetric(assemble_uniform(self._forms.a, cut.uncut), "a")
        elif is_slow_in_dolfinx(self._forms.a, self._sides.outer):
            A = checked_symmetric(assemble_by_products(self._sides.outer, cut.uncut), "a")
        else:
            A = assemble_symmetric(self._a.on(cut.uncut, active), "a")
        self._A = self._own_A(A)
        self._outer_load = self._L.on(cut.uncut, active)
        # The outer material is known in all cells, even if the body leaves none uncut.
        some = np.arange(len(active))[:: max(len(active) // 2000, 1)]
        laws = self._sides.outer.law.sample(np.union1d(some, cut.cells))
        outer, self._anisotropy = moduli(laws), global_max(self._comm, anisotropies(laws))
        self._outer_moduli = global_min(self._comm, outer), global_max(self._comm, outer)

    def _assemble_body(self) -> None:
        self._own_A2.destroy()
        self._moduli = cell_moduli(self._sides.inner, self._cancellation * self._outer_moduli[1])
        solid = self._moduli > 0
        if is_slow_in_dolfinx(cell_integrals(self._forms.a2), self._sides.inner):
            A2 = checked_symmetric(assemble_by_products(self._sides.inner, solid), "a2")
        else:
            A2 = assemble_symmetric(self._a2.on(solid, solid), "a2")
        self._A2 = self._own_A2(A2)
        self._inner_load = self._L2.on(solid, solid)

    def _combine(self) -> SharpSystem:
        forms, comm, interface = self._forms, self._comm, self._interface.matrix
        size, count = forms.space.dofmap.index_map_bs, owned_size(forms.space)
        unit = self._typical_entry()
        A2, forces = self._body_stiffness(unit)
        matrix, free, band = whole_matrix(self._A, A2, interface, self._given, unit)
        self._own(matrix)
        self._forces = forces

        points = owned_points(forms.space)
        labels = np.repeat(self._bodies.labels[: (len(free) - count) // size], size)
        together, has_cores = stiff_cores(A2, labels, self._bodies.total, unit)
        self._frame = frame = modes.Frame.around(comm, points)
        rigid = modes.rigid_modes(
            forms.body_space,
            self._bodies,
            frame,
            frame.modes(points, size),
            lambda mode: free[count:] * forces.on_modes(mode),
            free[count:] & together,
            self._body_points(),
        )
        everywhere = np.vstack([rigid.background, rigid.body])
        if global_min(comm, self._moduli) == 0:
            places = np.repeat(np.vstack([points, owned_points(forms.body_space)]), size, axis=0)
            refuse_floating_pieces(matrix, free, everywhere, places)
        least, most = self._outer_moduli
        held = np.bincount(rigid.labels, self._given[count:], rigid.bodies)
        self._transfers: list[PETSc.Mat] = []
        higher_degree = forms.space.ufl_element().embedded_superdegree > 1
        return SharpSystem(
            A=self._A,
            A2=A2,
            interface=interface,
            matrix=matrix,
            free=free,
            band=band,
            at_wall=(global_sum(comm, held.astype(float)) > 0)[rigid.labels],
            unit=unit,
            jumps=(global_min(comm, self._moduli) / most, global_max(comm, self._moduli) / least),
            has_resistance=forms.resistance is not None,
            has_cores=has_cores,
            anisotropy=self._anisotropy,
            outer_contrast=most / least,
            comm=comm,
            dimension=forms.space.mesh.geometry.dim,
            modes=rigid,
            body_force=lambda values: free[count:] * forces.on_deformations(values),
            null_modes=self._null_modes(rigid, everywhere, free, unit),
            mesh_ratio=self._geometry.mesh_ratio,
            prolongations=self._prolongations if self._grid else None,
            to_linear=self._to_linear if higher_degree else None,
            around_bodies=self._around_bodies,
            warnings=self._interface.warnings,
        )

    def _around_bodies(self, chosen: NDArray) -> NDArray:
        patches = self._geometry.cut.interface
        cutting = self._geometry.deliver(chosen[self._interface.own_surface.bodies])
        nodes = nodes_of(
            self._forms.space, np.unique(patches.cells[cutting[patches.facet_numbers]])
        )
        return np.append(np.repeat(nodes, self._numbering.size), chosen[self._system.modes.labels])

    def _body_stiffness(self, unit: float) -> tuple[PETSc.Mat, Forces]:
        """A₂, and ways to apply it without the errors of a huge jump."""
        return self._A2, self._body_forces.choose(self._A2, np.array([unit]))

    def _body_points(self) -> NDArray:
        """Where the body's owned unknowns lie."""
        return owned_points(self._forms.body_space)

    def _background_embedding(self, linear: FunctionSpace) -> PETSc.Mat:
        return embedding(linear, self._forms.space)

    def _typical_entry(self) -> float:
        for matrix in (self._A, self._interface.matrix, self._A2):
            entries = diagonal(matrix)
            # A huge transfer coefficient on a side must not count.
            conducting = entries * (times(matrix, np.ones(len(entries))) <= entries / 10)
            entries = conducting if global_max(self._comm, conducting) > 0 else entries
            total, count = global_sum(self._comm, np.array([entries.sum(), (entries != 0).sum()]))
            if count:
                return float(total / count)
        return 1.0

    def _null_modes(
        self, rigid: modes.RigidModes, everywhere: NDArray, free: NDArray, unit: float
    ) -> NDArray:
        """The modes that vanish where values are given, and that no term resists."""
        system_A, interface = self._A, self._interface.matrix
        responses = modes.multiply(interface, everywhere)
        responses[: len(rigid.background)] += modes.multiply(system_A, rigid.background)
        entries = np.abs(diagonal(interface)) + unit
        entries[: len(rigid.background)] += diagonal(system_A)
        responses *= (free / entries)[:, None]
        material = np.append(diagonal(system_A), diagonal(self._A2)) + diagonal(interface) != 0
        responses[self._given & material] = everywhere[self._given & material]
        loose = modes.null_combinations(self._comm, everywhere, responses)
        return unresisted_by_body(loose, rigid.body, self._A2, self._forces.on_modes, unit)

    def _prolongations(self) -> list[PETSc.Mat]:
        if not self._transfers and self._grid:
            forms, system = self._forms, self._system
            arguments = self._grid, ~self._given[: len(self._not_given)], system.free, system.A
            self._transfers = list(
                map(self._own, grid_transfers(forms.space, forms.body_space, *arguments))
            )
        return self._transfers

    def _to_linear(self) -> tuple[PETSc.Mat, NDArray]:
        space, body_space = self._forms.space, self._forms.body_space
        size = space.dofmap.index_map_bs
        # On a curved body linear elements cannot turn rigidly.
        keep = size > 1 and body_space.mesh.geometry.cmaps[0].degree > 1
        outer, inner = linear_space(space), body_space if keep else self._forms.multiplier_space
        with Owner() as own:
            blocks = [
                [own(self._background_embedding(outer)), None],
                [None, own(embedding(inner, body_space))],
            ]
            transfer = self._own(stacked(blocks))
        transfer.setBlockSizes(size, size)
        # A linear function that reaches a given or missing unknown at its own vertex is dropped.
        with Owner() as own:
            peaks = own(entrywise(lambda values: 1.0 * (values > 0.999), transfer))
            kept = times(peaks, self._system.free, transpose=True) > 0
            rescale(transfer, self._system.free, kept)
        points = np.vstack([owned_points(outer), owned_points(inner)])
        return transfer, self._frame.modes(points, size)
