"""Assembles a periodic cell once, for several mean gradients.

The unknowns are the whole field u, which grows by H·s over each period s for a mean gradient H.
Those on the upper faces drop out, as covered ones do.
"""

from __future__ import annotations

import dataclasses

from petsc4py import PETSc

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.linalg import Owner, added, diagonal, times
from fdal_dolfinx.support.parallel import global_sum
from fdal_dolfinx.support.timing import Stopwatch
from fdal_dolfinx.system import modes
from fdal_dolfinx.system.base import Load, Parts, Result
from fdal_dolfinx.system.body_forces import Forces
from fdal_dolfinx.system.forms import Forms
from fdal_dolfinx.system.reactions import Reactions
from fdal_dolfinx.system.sharp.assembler import SharpAssembler
from fdal_dolfinx.system.sharp.blocks import SharpSystem
from fdal_dolfinx.system.sharp.periodic.geometry import PeriodicGeometry
from fdal_dolfinx.system.sharp.periodic.joins import JoinTerms
from fdal_dolfinx.system.sharp.periodic.numbering import (
    MeanTerms,
    OppositeFaces,
    PeriodicNumbering,
    PeriodicSum,
)
from fdal_dolfinx.system.sharp.results import per_area, physical_values
from fdal_dolfinx.system.totals import BodyTotals, body_totals
from fdal_dolfinx.system.vectors import nodes_of, owned_points, owned_size


class PeriodicAssembler(SharpAssembler):
    """For forms without loads or boundary conditions. `case` chooses the next solve's gradient."""

    _numbering: PeriodicNumbering
    _geometry: PeriodicGeometry

    def __init__(self, forms: Forms, stopwatch: Stopwatch, means: NDArray) -> None:
        """`means` are the load cases' mean gradients, as (case, component, axis)."""
        self.cell = PeriodicCell.of(forms.space.mesh)
        super().__init__(forms, stopwatch, summed=False)
        self._numbering = PeriodicNumbering(forms.space, forms.body_space, self.cell, means)
        self._parts, self.case = self._bodies, 0
        self.sides, self.resistance = self._sides, self._resistance
        self._solutions = np.zeros((len(means), self._numbering.unknowns))

    @property
    def geometry(self) -> PeriodicGeometry:
        """Where the particles lie, once the system has been assembled."""
        return self._geometry

    def load(self) -> Load:
        system, size = self._system, self._numbering.size
        free = system.free.reshape(-1, size)
        forces = -self._mean_terms.forces[self.case].reshape(-1, size) * free
        # The net force is zero but for rounding, which in a thin cell may be all of the load.
        net, count = global_sum(self._comm, np.array([forces.sum(axis=0), free.sum(axis=0)]))
        forces -= free * net / count
        background, body = np.split(forces.ravel(), [owned_size(self._forms.space)])
        return Load(Parts(background, body, np.empty(0)), np.zeros(free.size), system.free)

    def nodal_loads(self) -> NDArray:
        return np.zeros(self._numbering.unknowns)

    def result(self, values: Parts[NDArray]) -> Result:
        forms, geometry, count = self._forms, self._geometry, len(values.background)
        self._solutions[self.case] = x = np.append(values.background, values.body)
        pulls = times(self._system.interface, x) + self._on_interface.forces[self.case]
        u, u2 = self._fields(values)
        solid, taken = self._moduli > 0, -pulls[count:]
        outside = nodes_of(forms.space, np.flatnonzero(geometry.cut.uncut))
        return Result(
            values=Parts(
                u, u2, per_area(taken, geometry, forms.body_space, forms.multiplier_space)
            ),
            totals=self._totals(taken),
            reactions=Reactions.of(forms.space, np.zeros(count, bool), np.empty(0)),
            physical=physical_values(u, outside, u2, forms.body_space, solid),
            solid=solid,
        )

    def energies(self) -> NDArray:
        """The energy products of the load cases' solutions over the cell's volume. Collective.

        They are stationary, so their error is of the order of the square of the fields'.
        """
        system, count = self._system, owned_size(self._forms.space)
        forces = 2 * self._mean_terms.forces
        for force, x in zip(forces, self._solutions, strict=True):
            force += times(system.interface, x)
            force[:count] += times(system.A, x[:count])
            force[count:] += self._forces.on_modes(x[count:])
        products = global_sum(self._comm, self._solutions @ forces.T) + self._mean_terms.energies
        return (products + products.T) / (2 * self.cell.volume)

    def _totals(self, forces: NDArray) -> BodyTotals:
        """By particle, each with its parts put together."""
        measures, (count, labels) = self._geometry.nodal_measures, self._bodies
        totals = body_totals(self._forms.body_space, self._bodies, measures, forces)
        moments = [np.bincount(labels[: len(measures)], measures * s, count) for s in self._homes.T]
        steps = (global_sum(self._comm, np.array(moments, float)) / totals.measures).T
        return dataclasses.replace(totals, centres=totals.centres + steps * self.cell.period)

    def _rise(self, steps: NDArray) -> NDArray:
        return self._numbering.rises(steps)[self.case].ravel()

    def _fields(self, values: Parts[NDArray]) -> tuple[NDArray, NDArray]:
        """The field at all nodes of both meshes, with the constant that brings it nearest H·x."""
        forms, geometry, size = self._forms, self._geometry, self._numbering.size
        x, free = np.append(values.background, values.body), self._system.free
        points = np.vstack([owned_points(forms.space), self._body_points()])
        excess = (free * (x - self._rise(points / self.cell.period))).reshape(-1, size)
        sums = np.array([excess.sum(axis=0), free.reshape(-1, size).sum(axis=0)])
        x = x - np.tile(np.divide(*global_sum(self._comm, sums)), len(points))
        outer, inner = np.split(x, [len(values.background)])

        u2 = (inner - self._rise(self._homes)) * free[len(outer) :]
        u = times(self._to_upper_faces, outer) + self._rise(self._upper_steps)
        known = times(self._to_upper_faces, free[: len(outer)]) > 0
        under_body = geometry.body_values(u2) - self._rise(geometry.steps_to_mesh)
        return np.where(known, u, under_body), u2

    def _cut(self, background_moved: bool) -> None:
        forms, own = self._forms, self._own_cut
        own.destroy()
        self._geometry = own(
            PeriodicGeometry(forms.space, forms.body_space, self._parts, self.cell)
        )
        self._bodies = self._geometry.particles.bodies
        self._homes = self._geometry.particles.homes[: len(self._geometry.nodal_measures)]
        self._to_upper_faces = own(self._numbering.faces.matrix())
        self._upper_steps = self._numbering.faces.steps[: forms.space.dofmap.index_map.size_local]
        self._grid, self._held = None, None
        self._given = np.zeros(self._numbering.unknowns, bool)

    def _assemble_background(self) -> None:
        super()._assemble_background()
        unfolded, cases = self._A, len(self._solutions)
        rises = self._numbering.rises(self._upper_steps).reshape(cases, -1)
        responses = modes.multiply(unfolded, rises.T)
        forces = [times(self._to_upper_faces, column, transpose=True) for column in responses.T]
        on_both = np.pad(forces, [(0, 0), (0, owned_size(self._forms.body_space))])
        self._on_background = MeanTerms(on_both, global_sum(self._comm, rises @ responses))
        self._A = unfolded.ptap(self._to_upper_faces)
        self._own_A.destroy()
        self._own_A(self._A).setBlockSize(self._numbering.size)

    def _combine(self) -> SharpSystem:
        assert isinstance(self._interface.sum, PeriodicSum)
        self._on_interface = self._interface.sum.mean_terms
        terms = [self._on_background, self._on_interface]
        self._joins = None
        if self._comm.allreduce(len(self._geometry.joins.patches)):
            labels = self._bodies.labels[: len(self._homes)]
            motions = modes.centred_motions(
                self._comm, self._body_points(), labels, self._bodies.total, self._numbering.size
            )
            solid = diagonal(self._A2)[:, None] != 0
            arguments = (
                self._geometry,
                self._numbering,
                self._interface.own_surface,
                motions * solid,
            )
            self._joins = self._own(JoinTerms(self._sides.inner, *arguments))
            terms.append(self._joins.mean_terms)
        self._mean_terms = MeanTerms(
            np.sum([t.forces for t in terms], axis=0), np.sum([t.energies for t in terms], axis=0)
        )
        system = super()._combine()
        return dataclasses.replace(
            system,
            # A stiff fibre is pulled by its own image as hard as by a wall.
            at_wall=self._geometry.particles.spanning[system.modes.labels],
            periodic=True,
            warnings=system.warnings + self._geometry.warnings,
        )

    def _around_bodies(self, chosen: NDArray) -> NDArray:
        outer, inner = np.split(super()._around_bodies(chosen), [owned_size(self._forms.space)])
        return np.append(times(self._to_upper_faces, outer, transpose=True) > 0, inner)

    def _body_stiffness(self, unit: float) -> tuple[PETSc.Mat, Forces]:
        A2, forces = super()._body_stiffness(unit)
        if not (joins := self._joins):
            return A2, forces
        return self._own(added(A2, joins.matrix)), Forces(
            on_modes=lambda values: forces.on_modes(values) + joins.force(values),
            on_deformations=lambda values: forces.on_deformations(values) + joins.force(values),
        )

    def _body_points(self) -> NDArray:
        return super()._body_points() + self._homes * self.cell.period

    def _background_embedding(self, linear: FunctionSpace) -> PETSc.Mat:
        with Owner() as own:
            to_upper_faces = own(OppositeFaces(linear, self.cell).matrix())
            return own(super()._background_embedding(linear)).matMult(to_upper_faces)
