"""Warns of materials so nearly incompressible that the elements lock."""

from __future__ import annotations

import ufl
from dolfinx.fem import FunctionSpace

from fdal_dolfinx.errors import Locking
from fdal_dolfinx.physics.model import Model, Sides
from fdal_dolfinx.support.parallel import global_max

# Up to these Poisson's ratios, on 32² cells around stiff disks, locking adds about 2% to the force
# and half to the peak stress with degree 1, and a seventh to the peak with degree 2. From there,
# both errors grow like 1 / (1 - 2ν).
_HIGHEST_RATIO = {1: 0.45, 2: 0.49}


class LockingCheck:
    """Follows Lamé's constants on both sides. Those of plane stress never lock."""

    def __init__(self, model: Model, shear: Sides, lame: Sides) -> None:
        self._model = model
        self._outside = model.on_background.sampler(ufl.as_vector([shear.outside, lame.outside]))
        self._inside = model.on_body.sampler(ufl.as_vector([shear.inside, lame.inside]))

    def warnings(self) -> list[str]:
        """One for the first side that locks with the current materials. Collective."""
        spaces = self._model.spaces
        for name, space, sample in (
            ("outer material", spaces.background, self._outside),
            ("body", spaces.body, self._inside),
        ):
            values = sample()
            mu, lmbda = values[values[:, 0] > 0].T
            ratio = global_max(space.mesh.comm, lmbda / (2 * (lmbda + mu)))
            # A ratio that was given as just the limit must not depend on rounding.
            if ratio > _HIGHEST_RATIO[_degree(space)] + 1e-9:
                return [Locking(self._message(name, ratio, _degree(space)))]
        return []

    def _message(self, name: str, ratio: float, degree: int) -> str:
        if degree == 1:
            method = "" if self._model.sharp else 'method="sharp" (--method sharp) with '
            effect = "forces may be far too large, and the peak stress several times so"
            remedy = f"Use {method}degree=2 (--degree 2), which helps far more than finer cells"
        else:
            effect = "the peak stress may be several times too large; forces suffer far less"
            remedy = "Halve the cells until the stress settles"
        return (
            f"The {name} is nearly incompressible (Poisson's ratio {ratio:.6g}), and elements of "
            f"degree {degree} lock: {effect}. {remedy}. Unless the material is confined, lowering "
            f"the ratio to {_HIGHEST_RATIO[2]} changes the true result by only a few percent, and "
            "degree 2 takes that well."
        )


def _degree(space: FunctionSpace) -> int:
    return min(space.ufl_element().embedded_superdegree, 2)
