"""Regions: the part of the domain that each material fills."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.assembly.stiffness import (
    assemble_by_products,
    assemble_checked,
    assemble_uniform,
    checked_matrix,
    has_uniform_cells,
    is_slow_in_dolfinx,
)
from fdal_dolfinx.assembly.vectors import assemble_vector, mass_times, nodes_of
from fdal_dolfinx.data.pieces import excess_of
from fdal_dolfinx.forms.material import Material, Sampled
from fdal_dolfinx.forms.subdomains import NarrowedForm
from fdal_dolfinx.meshes.grid import Grid
from fdal_dolfinx.methods.sharp.copies import CutNodes


@dataclass(frozen=True, eq=False)
class Region:
    """A material on the cells of one mesh that it fills, wholly or in part.

    The outer material is a region of the background. A meshed body is one with no cut cells.
    """

    material: Material
    a: NarrowedForm
    L: NarrowedForm
    numbers: NDArray
    """The system's number of each owned and ghost node of the material's space."""
    filled: NDArray
    """Which owned cells the material fills wholly."""
    partial: CutNodes | None = None
    """The cells that it fills in part, with a rule for each piece; `CutCells` assembles those."""
    data_excess: dict[fem.Function, NDArray] = field(default_factory=dict)
    """For each earlier solution among the data, what it lacks of its field in each piece."""
    is_void: bool = False
    """Whether there is no such material anywhere, as around a foam."""

    def look_up_solutions(self) -> None:
        """Bring `data_excess` up to date. Collective."""
        self.data_excess.clear()
        if self.partial is None or self.partial.pieces is None:
            return
        material = self.material
        densities = material.law, material.load, material.surface_law, material.surface_load
        functions = {f for density in densities for f in density.functions}
        for function in sorted(functions, key=lambda f: f.count()):
            if (excess := excess_of(function, self.partial.pieces.outline)) is not None:
                self.data_excess[function] = excess

    def sample_pieces(self, density: Sampled) -> NDArray:
        """A density of the material on cells, for each row of the cut."""
        assert self.partial is not None
        return density.sample(self.partial.cut.cells, self.data_excess)

    @property
    def cut_mesh(self) -> Mesh:
        """The mesh whose cells the cut names."""
        return self.material.mesh

    def own_cells(self, cells: NDArray) -> NDArray:
        """The material's cells for some of those that it fills wholly."""
        return cells

    def nodes(self, cells: NDArray) -> NDArray:
        """The system's numbers of the nodes of some cells."""
        return self.numbers[self.material.space.dofmap.list[cells]]

    @cached_property
    def active(self) -> NDArray:
        """Which owned cells hold any of the material, and use the space's own unknowns alone."""
        active = self.filled.copy()
        if self.partial is not None:
            active[self.partial.cut.cells] = ~self.partial.divided
        return active

    def matrix(self, name: str, grid: Grid | None = None) -> PETSc.Mat:
        """The form on the filled cells, and on the active cells' sides in the boundary."""
        if has_uniform_cells(self.a.form, grid):
            return checked_matrix(assemble_uniform(self.a.form, self.filled), name)
        if is_slow_in_dolfinx(self.a.form, self.material):
            return checked_matrix(assemble_by_products(self.material, self.filled), name)
        return assemble_checked(self.a.on(self.filled, self.active), name)

    def load(self) -> NDArray:
        """The current load on the same cells and sides."""
        return assemble_vector(self.material.space, self._load)

    def mass_times(self, columns: NDArray) -> NDArray:
        """The mass matrix of the filled cells times some columns. Collective."""
        return mass_times(self.material.space, columns, self.filled)

    def real_values(self, values: NDArray) -> NDArray:
        """From the owned unknowns, rows of values that a field takes in those cells. Collective."""
        space = self.material.space
        return values.reshape(-1, space.value_size)[nodes_of(space, np.flatnonzero(self.filled))]

    @cached_property
    def _load(self) -> fem.Form | None:
        return self.L.on(self.filled, self.active)
