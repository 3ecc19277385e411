"""Assembles the system and its right-hand side, again only where the forms have changed."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.coupling.assemble import integrate
from fdal_dolfinx.coupling.checks import check_spaces
from fdal_dolfinx.coupling.locate import Locator
from fdal_dolfinx.coupling.points import interpolation_matrix
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.meshes.components import label_bodies
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.linalg import diagonal, rescale, scaled, times
from fdal_dolfinx.support.parallel import bounds, global_min, global_sum
from fdal_dolfinx.support.timing import Stopwatch
from fdal_dolfinx.system import modes
from fdal_dolfinx.system.body_forces import HUGE, BodyForces, Force
from fdal_dolfinx.system.dlm.blocks import RigidModes, System
from fdal_dolfinx.system.forms import Forms
from fdal_dolfinx.system.hierarchy import prolongations
from fdal_dolfinx.system.stiffness import assemble_symmetric, constrain
from fdal_dolfinx.system.vectors import assemble_vector, owned_size, set_owned


@dataclass
class Load:
    """The right-hand side for the part of u that vanishes on the Dirichlet boundary."""

    blocks: list[NDArray]
    boundary_values: NDArray
    free: NDArray


class Assembler:
    """Owns the matrices of one problem."""

    def __init__(self, forms: Forms, quadrature_degree: int | None, stopwatch: Stopwatch) -> None:
        self._forms, self._degree, self._stopwatch = forms, quadrature_degree, stopwatch
        self._comm = forms.comm
        least = 2 * forms.multiplier_space.element.basix_element.embedded_superdegree
        if isinstance(quadrature_degree, int) and quadrature_degree < least:
            raise InputError(
                f"quadrature_degree={quadrature_degree} leaves the multiplier's mass matrix "
                f"singular. Use at least {least}, or None."
            )
        self._size = forms.space.dofmap.index_map_bs
        self._free = np.ones(owned_size(forms.space), bool)
        for bc in forms.bcs:
            dofs, owned = bc.dof_indices()
            self._free[dofs[:owned]] = False
        self.bodies, self._labels = label_bodies(forms.body_space)
        self._matrices: dict[str, PETSc.Mat] = {}
        self._transfers: list[PETSc.Mat] = []
        self._body_forces = BodyForces(forms)

    def assemble(self, changes: set[str]) -> System:
        """The system, after the changes that `Forms.changes` names."""
        forms = self._forms
        if changes & {"background", "body"}:
            with self._stopwatch.phase("coupling"):
                check_spaces(forms.body_space, forms.space)
                if "background" in changes:
                    self._grid = find_grid(forms.space.mesh)
                    self._locator = Locator(forms.space, self._grid)
                self._couple()
        if changes & {"background", "a"}:
            self._assemble_background()
        if changes & {"body", "a2"}:
            self._keep(A2=assemble_symmetric(forms.a2, "a2"))
        labels = self._labels[: forms.body_space.dofmap.index_map.size_local]
        on_rigid_modes, on_deformations = self._body_forces.choose(
            self._matrices["A2"], np.repeat(labels, self._size), self.bodies, self._diagonal
        )
        rigid = self._rigid_modes(on_rigid_modes)
        return System(
            **{name: self._matrices[name] for name in ("A", "A2", "C", "C2", "M", "interpolation")},
            comm=self._comm,
            dimension=forms.space.mesh.geometry.dim,
            modes=rigid,
            body_force=on_deformations,
            null_modes=self._null_modes(rigid, on_rigid_modes),
            mesh_ratio=self._mesh_ratio,
            prolongations=self._prolongations if self._grid else None,
        )

    def load(self) -> Load:
        """The current right-hand side; the Dirichlet columns of A and C move into it."""
        forms = self._forms
        ghosts = forms.space.dofmap.index_map.num_ghosts * self._size
        boundary = np.zeros(len(self._free) + ghosts)
        for bc in forms.bcs:
            bc.set(boundary)
        boundary = boundary[: len(self._free)]
        f, g = assemble_vector(forms.space, forms.L), assemble_vector(forms.body_space, forms.L2)
        for name, values in (("Dirichlet data", boundary), ("load L", f), ("load L2", g)):
            if not self._comm.allreduce(bool(np.isfinite(values).all()), MPI.LAND):
                raise InputError(f"The {name} has values that are not finite. Check its inputs.")
        f -= times(self._matrices["Dirichlet_rows"], boundary[~self._free], transpose=True)
        h = -times(self._matrices["whole_C"], boundary)
        return Load([f * self._free, g, h], boundary, self._free)

    def remove_null_modes(self, system: System, parts: list[NDArray]) -> None:
        """Pick, of the solutions of a singular problem, the one orthogonal in L² to the modes."""
        space, null = self._forms.space, system.modes.background @ system.null_modes
        mode = fem.Function(space)
        form = fem.form(ufl.inner(mode, ufl.TestFunction(space)) * ufl.dx)
        weights = np.empty_like(null)
        for k, column in enumerate(null.T):
            set_owned(mode, column)
            weights[:, k] = assemble_vector(space, form)
        products = global_sum(self._comm, weights.T @ np.column_stack([null, parts[0]]))
        amounts = system.null_modes @ np.linalg.solve(products[:, :-1], products[:, -1])
        parts[0] -= self._free * (system.modes.background @ amounts)
        parts[1] -= system.modes.body @ amounts

    def destroy(self) -> None:
        """Free the matrices."""
        self._drop_transfers()
        while self._matrices:
            self._matrices.popitem()[1].destroy()

    def _keep(self, **matrices: PETSc.Mat) -> None:
        for name, matrix in matrices.items():
            if name in self._matrices:
                self._matrices[name].destroy()
            self._matrices[name] = matrix

    def _drop_transfers(self) -> None:
        while self._transfers:
            self._transfers.pop().destroy()

    def _couple(self) -> None:
        forms = self._forms
        spaces = [forms.body_space]
        if forms.multiplier_space != forms.body_space:
            spaces.append(forms.multiplier_space)
        coupling = integrate(forms.multiplier_space, self._locator, spaces, self._degree)
        whole, C2, *mass = coupling.matrices
        C = scaled(whole, 1.0, self._free)
        interpolation = interpolation_matrix(forms.body_space, self._locator)
        rescale(interpolation, 1.0, self._free)
        M = mass[0] if mass else C2.copy()
        self._keep(whole_C=whole, C=C, C2=C2, M=M, interpolation=interpolation)

        edges = np.geomspace(2.0**-12, 2.0**12, 769)
        counts = np.histogram(np.clip(coupling.mesh_ratios, edges[0], edges[-1]), edges)[0]
        below = np.cumsum(global_sum(self._comm, counts))
        self._mesh_ratio = float(edges[np.searchsorted(below, 0.05 * below[-1])])

    def _assemble_background(self) -> None:
        self._drop_transfers()
        A = assemble_symmetric(self._forms.a, "a")
        self._keep(A=A)
        self._keep(Dirichlet_rows=constrain(A, self._free))
        self._diagonal = diagonal(A)

        self._points = dof_points(self._forms.space)[: len(self._free) // self._size]
        lower, upper = bounds(self._comm, self._points)
        self._centre, self._radius = (lower + upper) / 2, np.max(upper - lower) / 2
        self._background_modes = self._global_modes(self._points)
        self._background_response = modes.multiply(A, self._background_modes)
        self._background_response /= self._diagonal[:, None]

    def _global_modes(self, points: NDArray) -> NDArray:
        return modes.rigid_motions((points - self._centre) / self._radius, self._size)

    def _rigid_modes(self, force: Force) -> RigidModes:
        space = self._forms.body_space
        points, nodes = dof_points(space), space.dofmap.index_map.size_local
        offsets = modes.offsets_in_bodies(self._comm, points, self._labels, self.bodies, nodes)
        centred = modes.rigid_motions(offsets[:nodes], self._size)
        return RigidModes(
            background=self._background_modes,
            body=self._global_modes(points[:nodes]),
            bodies=self.bodies,
            labels=np.repeat(self._labels[:nodes], self._size),
            centred=centred,
            response=np.column_stack([force(mode) for mode in centred.T]),
        )

    def _null_modes(self, rigid: RigidModes, force: Force) -> NDArray:
        """The modes that neither A nor A₂ resists."""
        loose = modes.null_combinations(self._comm, rigid.background, self._background_response)
        if not loose.shape[1]:
            return loose
        on_body, A2 = rigid.body @ loose, self._matrices["A2"]
        # Energies, because the errors of `force` cancel in them.
        forces = np.column_stack([force(mode) for mode in on_body.T])
        energies, directions = np.linalg.eigh(global_sum(self._comm, on_body.T @ forces))
        exact_to = min(
            A2.norm(PETSc.NormType.INFINITY), HUGE * global_min(self._comm, self._diagonal)
        )
        return loose @ directions[:, np.abs(energies) <= 1e-15 * A2.getSize()[0] * exact_to]

    def _prolongations(self) -> list[PETSc.Mat]:
        if not self._transfers and self._grid:
            free = self._free.reshape(-1, self._size)
            A = self._matrices["A"]
            self._transfers = prolongations(self._comm, self._grid, self._points, free, A)
        return self._transfers
