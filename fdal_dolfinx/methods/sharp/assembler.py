"""The sharp method within a boundary: its system, its load, and the fields from its solution."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.assembly.system import Load, Parts
from fdal_dolfinx.assembly.vectors import dirichlet_values, require_finite
from fdal_dolfinx.forms.given import Changes, Forms
from fdal_dolfinx.methods.base import Result
from fdal_dolfinx.methods.sharp.matrices import Placement, SharpMatrices
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.results import Loads, SharpResults
from fdal_dolfinx.methods.sharp.system import SharpSystem
from fdal_dolfinx.support.linalg import times
from fdal_dolfinx.support.timing import Stopwatch


class SharpAssembler:
    """An `Assembler`. `summed` is that of `SharpMatrices`."""

    def __init__(self, forms: Forms, stopwatch: Stopwatch, summed: bool) -> None:
        self._forms, self._numbering = forms, Numbering([forms.space, forms.body_space])
        self._matrices = SharpMatrices(forms, stopwatch, self._numbering, Placement(), summed)

    def assemble(self, changes: Changes) -> SharpSystem:
        """The system, with all that depends on these changes assembled again."""
        self._assembly = self._matrices.assemble(changes)
        return self._assembly.system

    def load(self) -> Load:
        """The current right-hand side; the columns of the given unknowns move into it."""
        forms, system, fixed = self._forms, self._assembly.system, self._assembly.fixed
        body_forces, whole = self._assembly.forces, self._current_loads()
        values, count = dirichlet_values(forms.space, forms.bcs), len(whole.background)
        named = {"load L": whole.background, "load L2": whole.body, "load": whole.interface}
        require_finite(forms.comm, {"Dirichlet data": values, **named})
        self._loads = loads = whole.less_offset(system, body_forces, fixed.on_both_meshes(values))
        given = fixed.on_both_meshes(values - loads.offset[: len(values)] * fixed.on_sides)
        outer, inner = np.split(given, [count])
        inner_force = body_forces.on_modes(inner) if fixed.holds_body else 0
        forces = np.append(loads.background - times(system.A, outer), loads.body - inner_force)
        forces += loads.interface - times(system.interface, given)
        background, body = np.split(forces * system.free, [count])
        resisted = (whole.total - loads.total) * system.free
        return Load(
            Parts(background, body, np.empty(0)), given, system.free, loads.offset, resisted
        )

    def nodal_loads(self) -> NDArray:
        """The current loads on the background, then the body, before any Dirichlet condition."""
        return self._current_loads().total

    def result(self, values: Parts[NDArray]) -> Result:
        """The fields, and each body's totals."""
        return SharpResults(self._assembly, self._loads).of(values, self._forms.multiplier_space)

    def destroy(self) -> None:
        """Free the matrices."""
        self._matrices.destroy()

    def _current_loads(self) -> Loads:
        outer, body = self._assembly.regions
        outer.look_up_solutions()
        on_background = self._numbering.with_copies(outer.load(), 0)
        return Loads(on_background, body.load(), self._assembly.terms.load())
