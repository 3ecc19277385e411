"""The W and the restart behind the paper's tables, which are not all those of its text."""

from __future__ import annotations

from typing import Any, NamedTuple

from petsc4py import PETSc

_WEIGHTS = {
    "full": "M²",
    "diagonal": "diag(M²)",
    "mixed": "diag(M²), but M² in the body's equation,",
}


class Setting(NamedTuple):
    """How one of the paper's preconditioners is run."""

    weight: str | None
    """None for the baseline, which has no W."""
    restart: int

    def __str__(self) -> str:
        weight = f"W = {_WEIGHTS.get(self.weight, self.weight)} and " if self.weight else ""
        return f"{weight}restart {self.restart}"

    def overridden(self) -> Setting:
        """With the user's -fdal_weight and -ksp_gmres_restart in place of ours."""
        given = PETSc.Options()
        weight = self.weight and given.getString("fdal_weight", self.weight)
        return Setting(weight, given.getInt("ksp_gmres_restart", self.restart))

    def petsc_options(self) -> dict[str, Any]:
        """The options that select this setting."""
        weight = {"fdal_weight": self.weight} if self.weight else {}
        return {"ksp_gmres_restart": self.restart, **weight}


# The authors' programs restart after 50 iterations, and their inexact AL has W = M².
OF_THE_TABLES = {
    "al-ideal": Setting("full", 50),
    "al": Setting("full", 50),
    "mal": Setting("diagonal", 50),
    "block-triangular": Setting(None, 50),
}
# Their parameter file for elasticity asks for M², but not in the augmented block.
OF_ELASTICITY = Setting("mixed", 50)
# Results that record no setting were made with the library's defaults.
UNRECORDED = {
    "al-ideal": Setting("full", 30),
    "al": Setting("diagonal", 30),
    "mal": Setting("diagonal", 30),
    "block-triangular": Setting(None, 50),
}
