"""The library's solutions of the problems of `differential.py --heat`."""

from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from differential_posed import in_both, meshes_of, posed
from dolfinx import fem

import fdal_dolfinx as fdal

# Those of the coarser level; even, since the sources may switch half way.
STEPS = 4


def solved_heat(heat, problem, choice, as_shapes):
    """Pairs of a solution and its body's tags.

    A march has no estimate, and that of a stress does not see the temperature's error. These are
    solved on two levels, of which the second halves the cells, the facets and the step.
    """
    if not heat.duration and not heat.thermal:
        meshes = meshes_of(problem, choice, as_shapes)
        with posed(problem, choice, *meshes, **_terms(heat, problem, meshes)) as steady:
            return [(steady.solve(), meshes[2])]
    solve = _stressed if heat.thermal else _marched
    return [solve(heat, problem, choice, as_shapes, level) for level in (0, 1)]


def _on_level(choice, level):
    cells = np.ceil(choice.cells * 2 / 3).astype(int) << level
    return replace(choice, cells=cells, facet_halvings=level)


def _marched(heat, problem, choice, as_shapes, level):
    choice, steps = _on_level(choice, level), STEPS << level
    meshes = meshes_of(problem, choice, as_shapes)
    both = partial(in_both, problem, meshes[2])
    sources = {tag: np.array(m.source.value, float) for tag, m in problem.materials.items()}
    terms = both("f", sources.get) | _terms(heat, problem, meshes)
    initial, warnings = both("initial", lambda tag: heat.parts[tag].initial), []
    with posed(problem, choice, *meshes, **terms, estimate_error=False) as transient:
        for step, solution in enumerate(transient.march(heat.duration / steps, steps, **initial)):
            warnings += solution.report["warnings"]
            if step + 1 == steps // 2:
                for source in sources.values():
                    source *= heat.switch
    solution.report["warnings"] = list(dict.fromkeys(warnings))
    return solution, meshes[2]


def _stressed(heat, problem, choice, as_shapes, level):
    own = _on_level(choice, level)
    meshes = thermal_meshes = meshes_of(problem, own, as_shapes)
    if heat.thermal_cells is not None:
        other = _on_level(replace(choice, cells=heat.thermal_cells), level)
        thermal_meshes = meshes_of(problem, other, as_shapes)
    with posed(heat.thermal, own, *thermal_meshes, estimate_error=False) as thermal:
        temperature = thermal.solve()
    terms = in_both(
        problem, meshes[2], "expansion", lambda tag: problem.materials[tag].extra.value / heat.span
    )
    terms |= {"temperature": temperature, "reference_temperature": heat.level}
    unstrained = replace(problem, layout=problem.layout._replace(extra=False))
    # The finer level keeps its estimate, for the warnings that come with it.
    terms |= {} if level else {"estimate_error": False}
    with posed(unstrained, own, *meshes, **terms) as elastic:
        solution = elastic.solve()
    solution.report["warnings"] += temperature.report["warnings"]
    return solution, meshes[2]


def _terms(heat, problem, meshes):
    """The arguments of `diffusion` that heat adds or replaces."""
    both, parts, materials = partial(in_both, problem, meshes[2]), heat.parts, problem.materials

    def law(formula, *numbers):
        # As Constants, so that problems share their compiled forms.
        level, span, *constants = (
            fem.Constant(meshes[0], float(number)) for number in (heat.level, heat.span, *numbers)
        )
        return fdal.Nonlinear(lambda u: formula((u - level) / span, *constants))

    def conductivity(tag):
        value = materials[tag].modulus.value
        return value and law(_rising, value, parts[tag].conductivity_rise)

    def capacity(tag):
        value = parts[tag].capacity
        return law(_rising, value, parts[tag].capacity_rise) if heat.nonlinear else value

    terms = both("capacity", capacity) if heat.duration or heat.flows else {}
    if heat.flows:
        terms |= both("velocity", lambda tag: parts[tag].velocity)
    if heat.nonlinear:
        terms |= both("beta", conductivity)
        terms |= both("f", lambda t: law(_sinking, materials[t].source.value, parts[t].sink))
    return terms


def _rising(theta, value, rise):
    return value * (1 + rise * theta / ufl.sqrt(1 + theta**2))


def _sinking(theta, source, sink):
    return source - sink * theta**3
