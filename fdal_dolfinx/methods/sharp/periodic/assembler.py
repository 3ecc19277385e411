"""The sharp method in a periodic cell: one system, loaded by several mean gradients.

The unknowns are the whole field u, which grows by H·s over each period s for a mean gradient H.
Those on the upper faces drop out, as covered ones do.
"""

from __future__ import annotations

import dataclasses
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import Load, Parts
from fdal_dolfinx.assembly.vectors import nodes_of, owned_points
from fdal_dolfinx.forms.given import Changes, Forms
from fdal_dolfinx.geometry.cut.background import cutter_for
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.methods.base import Result
from fdal_dolfinx.methods.sharp.matrices import Placement, SharpMatrices
from fdal_dolfinx.methods.sharp.periodic.geometry import place_in_cell
from fdal_dolfinx.methods.sharp.periodic.numbering import PeriodicNumbering
from fdal_dolfinx.methods.sharp.results import per_area, physical_values, piece_values
from fdal_dolfinx.methods.sharp.system import SharpSystem
from fdal_dolfinx.results.reactions import Reactions
from fdal_dolfinx.results.totals import BodyTotals, body_totals
from fdal_dolfinx.support.linalg import Owner, times
from fdal_dolfinx.support.parallel import global_sum
from fdal_dolfinx.support.timing import Stopwatch


class PeriodicAssembler:
    """An `Assembler` for forms without loads or conditions. `case` chooses the next gradient."""

    def __init__(self, forms: Forms, stopwatch: Stopwatch, means: NDArray) -> None:
        """`means` are the load cases' mean gradients, as (case, component, axis)."""
        self.cell = cell = PeriodicCell.of(forms.space.mesh)
        self._forms, self._comm, self.case = forms, forms.comm, 0
        self._numbering = PeriodicNumbering([forms.space, forms.body_space], cell, means)
        placement = Placement(partial(cutter_for, periodic=True), partial(place_in_cell, cell))
        self._matrices = SharpMatrices(forms, stopwatch, self._numbering, placement)
        self.materials, self.resistance = forms.materials, self._matrices.resistance

    def assemble(self, changes: Changes) -> SharpSystem:
        """The system, with all that depends on these changes assembled again."""
        self._assembly = self._matrices.assemble(changes)
        self.geometry = self._assembly.geometry
        self._forces = np.sum([block.forces for block in self._assembly.blocks], axis=0)
        self._solutions = np.zeros_like(self._forces)
        return self._assembly.system

    def load(self) -> Load:
        """What the current mean gradient's rise over the cell's faces pulls with."""
        system, size = self._assembly.system, self._numbering.size
        free = system.free.reshape(-1, size)
        forces = -self._forces[self.case].reshape(-1, size) * free
        # The net force is zero but for rounding, which in a thin cell may be all of the load.
        net, count = global_sum(self._comm, np.array([forces.sum(axis=0), free.sum(axis=0)]))
        forces -= free * net / count
        background, body = np.split(forces.ravel(), [self._numbering.outer])
        return Load(Parts(background, body, np.empty(0)), np.zeros(free.size), system.free)

    def nodal_loads(self) -> NDArray:
        """There are none."""
        return np.zeros(self._numbering.unknowns)

    def result(self, values: Parts[NDArray]) -> Result:
        """The fields, and each particle's totals."""
        forms, geometry, count = self._forms, self.geometry, len(values.background)
        self._solutions[self.case] = x = np.append(values.background, values.body)
        between, (outer, body) = self._assembly.terms.between, self._assembly.regions
        taken = -(times(between.matrix, x) + between.forces[self.case])[count:]
        u, u2 = self._fields(values)
        outside = nodes_of(forms.space, np.flatnonzero(outer.filled))
        return Result(
            values=Parts(
                u, u2, per_area(taken, geometry, forms.body_space, forms.multiplier_space)
            ),
            totals=self._totals(taken),
            reactions=Reactions.of(forms.space, np.zeros(len(u), bool), np.empty(0)),
            physical=physical_values(u, outside, u2, outer, body),
            solid=body.filled,
            void_outside=outer.is_void,
            pieces=piece_values(outer, self._numbering, values.background),
        )

    def energies(self) -> NDArray:
        """The energy products of the load cases' solutions over the cell's volume. Collective.

        They are stationary, so their error is of the order of the square of the fields'.
        """
        system, count = self._assembly.system, self._numbering.outer
        forces = 2 * self._forces
        for force, x in zip(forces, self._solutions, strict=True):
            force += times(system.interface, x)
            force[:count] += times(system.A, x[:count])
            force[count:] += self._assembly.forces.on_modes(x[count:])
        products = global_sum(self._comm, self._solutions @ forces.T)
        products += np.sum([block.energies for block in self._assembly.blocks], axis=0)
        return (products + products.T) / (2 * self.cell.volume)

    def destroy(self) -> None:
        """Free the matrices."""
        self._matrices.destroy()

    def _totals(self, forces: NDArray) -> BodyTotals:
        """By particle, each with its parts put together."""
        measures, particles = self.geometry.nodal_measures, self.geometry.particles
        totals = body_totals(self._forms.body_space, particles.bodies, measures, forces)
        labels, homes = particles.bodies.labels[: len(measures)], particles.homes[: len(measures)]
        moments = [np.bincount(labels, measures * s, particles.bodies.total) for s in homes.T]
        steps = (global_sum(self._comm, np.array(moments, float)) / totals.measures).T
        return dataclasses.replace(totals, centres=totals.centres + steps * self.cell.period)

    def _rise(self, steps: NDArray) -> NDArray:
        return self._numbering.rises(steps)[self.case].ravel()

    def _fields(self, values: Parts[NDArray]) -> tuple[NDArray, NDArray]:
        """The field at all nodes of both meshes, with the constant that brings it nearest H·x."""
        geometry, faces, size = self.geometry, self._numbering.faces, self._numbering.size
        x, free = np.append(values.background, values.body), self._assembly.system.free
        on_background = self._numbering.with_copies(owned_points(geometry.space))
        points = np.vstack([on_background, geometry.body_points])
        excess = (free * (x - self._rise(points / self.cell.period))).reshape(-1, size)
        sums = np.array([excess.sum(axis=0), free.reshape(-1, size).sum(axis=0)])
        x = x - np.tile(np.divide(*global_sum(self._comm, sums)), len(points))
        outer = x[: len(values.background)]

        homes, under_body = (
            geometry.particles.homes[: len(values.body) // size],
            geometry.under_body,
        )
        # Where a shape crosses the cell's faces, its nodes are images too.
        nodes = self._numbering.numbers[1][: len(homes)]
        inner, solid = (self._numbering.gathered(v, nodes).ravel() for v in (x, 1.0 * free))
        u2 = (inner + self._rise(self._numbering.steps(nodes) - homes)) * solid
        outer = self._numbering.without_copies(outer)
        with Owner() as own:
            to_upper_faces = own(faces.matrix())
            u = times(to_upper_faces, outer) + self._rise(faces.steps[: len(outer) // size])
            known = times(to_upper_faces, free[: len(outer)]) > 0
        covered = under_body.values(u2) - self._rise(under_body.shifts / self.cell.period)
        return np.where(known, u, covered), u2
