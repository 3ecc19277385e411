"""From the sharp system's solution to the fields and the totals that users see."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.meshes.basis import inner_nodes
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.support.linalg import Owner, times
from fdal_dolfinx.support.parallel import global_sum
from fdal_dolfinx.system.base import Parts
from fdal_dolfinx.system.body_forces import Force
from fdal_dolfinx.system.regions import NarrowedForm
from fdal_dolfinx.system.sharp.blocks import SharpSystem
from fdal_dolfinx.system.sharp.geometry import Geometry
from fdal_dolfinx.system.sharp.transfers import embedding
from fdal_dolfinx.system.side import Side, SidePair
from fdal_dolfinx.system.totals import BodyTotals, body_totals
from fdal_dolfinx.system.vectors import assemble_vector, nodes_of, set_owned, summed_at_nodes


@dataclass
class SharpResults:
    """Reads the solutions of one system."""

    sides: SidePair
    geometry: Geometry
    bodies: Bodies
    system: SharpSystem
    given: NDArray
    """Which unknowns have Dirichlet values."""
    solid: NDArray
    """Which of the body's cells are no hole."""

    def without_null_modes(self, values: Parts[NDArray]) -> Parts[NDArray]:
        """Of the solutions of a singular problem, the one orthogonal in L² to the modes."""
        rigid, combinations = self.system.modes, self.system.null_modes
        outer, inner = rigid.background @ combinations, rigid.body @ combinations
        on_background = _mass_times(self.sides.outer, self.geometry.cut.uncut, outer)
        on_background += self._cut_mass_times(outer)
        weighted = np.vstack([on_background, _mass_times(self.sides.inner, self.solid, inner)])
        null, x = np.vstack([outer, inner]), np.append(values.background, values.body)
        gram = global_sum(self.system.comm, weighted.T @ null)
        amounts = np.linalg.solve(gram, global_sum(self.system.comm, weighted.T @ x))
        background, body = np.split(x - self.system.free * (null @ amounts), [len(outer)])
        return values._replace(background=background, body=body)

    def background(self, values: Parts[NDArray]) -> NDArray:
        """u, with the body's values at the nodes that belong to no cell outside it."""
        known = (self.system.free | self.given)[: len(values.background)]
        return np.where(known, values.background, self.geometry.body_values(values.body))

    def physical_values(self, values: Parts[NDArray]) -> NDArray:
        """The values at the nodes that lie in the material of their own mesh."""
        size, body_space = self.system.block_size, self.sides.inner.space
        in_solid = nodes_of(body_space, np.flatnonzero(self.solid))
        outer = values.background.reshape(-1, size)[~self.geometry.in_body]
        return np.vstack([outer, values.body.reshape(-1, size)[in_solid]])

    def interface_flux(
        self, values: Parts[NDArray], load: NDArray, space: fem.FunctionSpace
    ) -> NDArray:
        """The flux or traction into the body at the vertices of its boundary; zero inside."""
        x = np.append(values.background, values.body)
        forces = (load - times(self.system.interface, x))[len(values.background) :]
        if space is not self.sides.inner.space:
            with Owner() as own:
                forces = times(
                    own(embedding(space, self.sides.inner.space)), forces, transpose=True
                )
        areas = np.repeat(self.geometry.vertex_areas, self.system.block_size)
        on_boundary = areas > 1e-9 * areas.max(initial=0)
        return np.where(on_boundary, forces / np.where(on_boundary, areas, 1), 0)

    def totals(self, u2: NDArray, load: NDArray, force: Force) -> BodyTotals:
        """What each body takes from its surroundings: what it absorbs, less its sources."""
        size = self.system.block_size
        # A₂ meets the translations, not u₂, whose errors a huge stiffness would magnify.
        absorbed = [
            (force(translation) * u2).reshape(-1, size).sum(axis=1)
            for translation in self.system.modes.body.T[:size]
        ]
        forces = np.column_stack(absorbed).ravel() - load
        return body_totals(
            self.sides.inner.space, self.bodies, self.geometry.nodal_measures, forces
        )

    def _cut_mass_times(self, columns: NDArray) -> NDArray:
        side, cut = self.sides.outer, self.geometry.cut
        table = side.basis.values(inner_nodes(side.mesh.basix_cell(), 2 * side.basis.degree).T)
        masses = (table * (cut.weights * cut.maps.scales[:, None])[:, None]) @ table.T
        function, nodes = fem.Function(side.space), side.space.dofmap.list[cut.cells]
        products = np.empty_like(columns)
        for k, column in enumerate(columns.T):
            set_owned(function, column)
            local = masses @ function.x.array.reshape(-1, self.system.block_size)[nodes]
            products[:, k] = summed_at_nodes(side.space, nodes, local).ravel()
        return products


def _mass_times(side: Side, cells: NDArray, columns: NDArray) -> NDArray:
    """The mass matrix of the chosen cells times some columns."""
    function = fem.Function(side.space)
    form = NarrowedForm(ufl.inner(function, ufl.TestFunction(side.space)) * ufl.dx).on(cells, cells)
    products = np.empty_like(columns)
    for k, column in enumerate(columns.T):
        set_owned(function, column)
        products[:, k] = assemble_vector(side.space, form)
    return products
