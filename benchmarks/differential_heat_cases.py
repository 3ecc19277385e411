"""Draws the problems of `differential.py --heat`: a steady, linear one, and what heat adds."""

from dataclasses import dataclass, replace

import numpy as np
from differential_cases import (
    SIDES,
    Condition,
    Data,
    Layout,
    Problem,
    draw,
    pick,
    spread,
    stream_of,
)

_PLAIN = Layout("uniform", "uniform")
_COOLED = _PLAIN._replace(side_loads=("convection",), body_load="flux")
_RADIATING = [_PLAIN._replace(side_loads=("radiation",)), _PLAIN._replace(body_load="radiation")]
# The seeds take these kinds in turn.
LAYOUTS = {
    "time": {"diffusion": [_COOLED, Layout("uniform", "tensor", ("flux",))]},
    "nonlinear": {"diffusion": _RADIATING},
    "flow": {"diffusion": [_PLAIN._replace(extra=True), _PLAIN]},
    "stress": {"elasticity": [_PLAIN._replace(extra=True)]},
    "nonlinear time": {"diffusion": _RADIATING[:1]},
    "flow time": {"diffusion": [_PLAIN]},
}


@dataclass(frozen=True)
class Part:
    """What a material has beyond `Material`. Its laws read θ = (u - level) / span."""

    capacity: float
    initial: float
    velocity: np.ndarray
    conductivity_rise: float
    """The conductivity has the factor 1 + this × θ / √(1 + θ²)."""
    capacity_rise: float
    """The same for the capacity."""
    sink: float
    """This × θ³ is taken from the source."""


@dataclass(frozen=True)
class Heat:
    kind: str
    level: float
    span: float
    parts: dict[int, Part] | None = None
    duration: float = 0.0
    switch: float = 1.0
    """The factor of the sources in the second half of that time."""
    thermal: Problem | None = None
    """Of a stress problem, whose thermal strain has the factor θ of this one's solution."""
    thermal_cells: np.ndarray | None = None
    """Those of its background, unless it shares the meshes."""

    @property
    def nonlinear(self):
        return "nonlinear" in self.kind

    @property
    def flows(self):
        return "flow" in self.kind


def draw_heat(dim, seed):
    """The steady, linear problem of a seed, its discretisation, and its `Heat`."""
    kind = list(LAYOUTS)[seed % len(LAYOUTS)]
    problem, choice = draw(dim, seed, LAYOUTS[kind])
    rng = stream_of(dim, seed, "heat")
    if kind == "stress":
        return problem, choice, _temperature(rng, problem, choice)

    units = Data(stream_of(dim, seed, "units"), "diffusion", problem.layout, dim, problem.length)
    ratios = {
        tag: np.mean(np.diag(np.atleast_2d(material.modulus.value))) / units.modulus
        for tag, material in problem.materials.items()
    }
    heat, capacity = Heat(kind, float(units.offset), units.size), spread(rng, 1, 1e7)
    duration = spread(rng, 0.01, 0.5) * capacity * problem.length**2 / units.modulus
    carried = dict.fromkeys(ratios, np.zeros(dim))
    if heat.flows:
        flow, moving = _flow(rng, units, ratios)
        carried |= dict.fromkeys(moving, flow)
        duration = min(duration, capacity * problem.length / np.linalg.norm(flow))
        problem = replace(problem, conditions=_held_upstream(rng, units, problem.conditions, flow))
    if heat.nonlinear:
        problem = replace(problem, materials=_mild_sources(units, problem.materials, ratios))

    parts, initial = {}, units.offset + units.size * rng.normal(size=2)
    start_apart = rng.random() < 0.5
    for tag, ratio in ratios.items():
        # Heat must get some way into a soft part, or no mesh would resolve its skin.
        own = capacity * (min(spread(rng, 0.1, 10), 10 * ratio or 1) if tag else 1)
        rises = heat.nonlinear * rng.uniform(-0.7, 0.7, 2)
        sink = heat.nonlinear * min(ratio, 1) * spread(rng, 0.1, 10) * units.flux / problem.length
        start = initial[int(start_apart and tag > 0)]
        parts[tag] = Part(own, start, carried[tag] / own, *rises, sink)
    heat = replace(heat, parts=parts, duration=duration * ("time" in kind))
    return problem, choice, replace(heat, switch=pick(rng, [1, 0, 3]) if kind == "time" else 1)


def _flow(rng, units, ratios):
    """Capacity × velocity, and the tags that move: the outer material, the bodies, or all."""
    able = [tag for tag, ratio in ratios.items() if ratio > 0.05]
    moving = pick(rng, [able, able[:1], able[1:] or able], [2, 1, 1])
    direction = pick(rng, [rng.normal(size=units.dim), rng.permutation(np.eye(units.dim)[0])])
    # The reference has no stabilisation, so its cells must resolve the layers.
    peclet = spread(rng, 3, 200 if units.dim == 2 else 30)
    conductivity = units.modulus * min(*(ratios[tag] for tag in moving), 10)
    return direction / np.linalg.norm(direction) * peclet * conductivity / units.length, moving


def _held_upstream(rng, units, conditions, flow):
    """The sides where the flow enters are held. All held surfaces take one function."""
    upstream = [SIDES[2 * axis + (speed < 0)] for axis, speed in enumerate(flow) if speed]
    held = [name for name, condition in conditions.items() if condition.kind == "fixed"]
    common = Condition("fixed", units.value(rng, varies=True))
    return conditions | dict.fromkeys(held + upstream, common)


def _mild_sources(units, materials, ratios):
    """A full source in a very soft part would drive u below zero kelvin."""
    mild = {}
    for tag, material in materials.items():
        most = 10 * min(ratios[tag], 1) * units.flux / units.length
        source = replace(material.source, value=float(np.clip(material.source.value, -most, most)))
        mild[tag] = replace(material, source=source)
    return mild


def _temperature(rng, problem, choice):
    """A thermal problem with the bodies and holes of an elastic one."""
    layout = _COOLED._replace(body_load=None)
    units = Data(rng, "diffusion", layout, problem.dim, problem.length)
    resisting, materials = choice.method == "sharp" and rng.random() < 0.5, {}
    for tag, material in problem.materials.items():
        ratio = 0.0 if material.hole else spread(rng, 0.1, 1e3) if tag else 1.0
        materials[tag] = units.material(rng, "uniform", ratio, resisting)
    thermal = replace(
        problem,
        physics="diffusion",
        layout=layout,
        materials=materials,
        conditions=units.conditions(rng, [], materials, problem.extent),
    )
    cells = pick(rng, [None, np.ceil(choice.cells * rng.uniform(0.7, 1.3)).astype(int)])
    return Heat("stress", float(units.offset), units.size, thermal=thermal, thermal_cells=cells)
