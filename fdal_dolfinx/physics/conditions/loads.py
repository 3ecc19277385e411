"""Boundary conditions that give what enters through a surface, and not the field on it."""

from __future__ import annotations

from dataclasses import dataclass

from fdal_dolfinx.physics.values.coefficients import Value


@dataclass
class Flux:
    """Heat that enters through a surface, per area: β ∂u/∂n = value."""

    value: Value


@dataclass
class Convection:
    """Exchange with a fluid: h (ambient - u) enters through a surface, per area."""

    h: Value
    ambient: Value


@dataclass
class Traction:
    """A force per area on a surface: a vector, a pressure, or their sum.

    A pressure pushes into the background's material, from outside or from within a hole.
    """

    value: Value | None = None
    pressure: Value | None = None


SurfaceLoad = Flux | Convection | Traction
