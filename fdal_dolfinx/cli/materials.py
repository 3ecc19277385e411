"""Turns the materials, loads and boundary values of `fdal solve` into the library's arguments."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from dolfinx.mesh import Mesh

from fdal_dolfinx.cli.arguments import counted
from fdal_dolfinx.cli.conditions import conditions_by_side
from fdal_dolfinx.cli.regions import Regions
from fdal_dolfinx.cli.solve_arguments import Condition
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading import CellTags
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.physics.diffusion import diffusion
from fdal_dolfinx.physics.elasticity import elasticity

_FAMILIES = (("beta",), ("E", "nu"), ("mu", "lmbda"))
_DEFAULTS = {"beta": [1.0], "E": [1.0], "nu": [0.3]}


def model(
    args: Namespace,
    body: Mesh,
    tags: CellTags | None,
    echo: Callable[[str], None] = lambda _: None,
    background: tuple[Mesh, CellTags | None] | None = None,
) -> tuple[Callable, dict[str, Any]]:
    """`diffusion` or `elasticity`, and its arguments for materials, loads and boundary values.

    Args:
        args: The options; those that a command lacks count as not given.
        body: The body.
        tags: Its cell tags.
        echo: Is given a line for each value, as it was understood.
        background: A background from a file, and its cell tags.
    """
    options = vars(args)
    family, regions = _family(options), Regions(body, tags)
    around = Regions(*background, "background") if background else None
    size = 1 if family == ("beta",) else body.geometry.dim
    given: dict[str, Any] = {"tags": regions.tags}

    def read(name: str, default: list[float] | None, count: int) -> None:
        option = f"--{name.replace('_', '-')}"
        outer = _outer(option, options.get(name) or [(None, default)], count, around)
        groups = _counted(f"{option}2", options.get(f"{name}2") or [], count)
        if around and isinstance(outer, dict):
            if not groups:
                raise InputError(f"{option} differs by tag, so the body needs its own {option}2.")
            given["background_tags"], text = around.tags, around.text(outer)
        else:
            text = f"{numbers_text(outer)} in the surroundings"
        inner = regions.table(f"{option}2", groups or [(None, outer)])
        echo(f"{name.replace('_', ' ')} = {text}; {regions.text(inner)}")
        given[name], given[f"{name}2"] = outer, inner

    for name in family:
        read(name, _DEFAULTS.get(name), 1)
    if family == ("E", "nu"):
        for suffix in ("", "2"):
            moduli = _lame(given.pop(f"E{suffix}"), given.pop(f"nu{suffix}"), suffix)
            given[f"mu{suffix}"], given[f"lmbda{suffix}"] = moduli

    swells = options.get("thermal_strain") or options.get("thermal_strain2")
    if size == 1 and (swells or options.get("plane_stress")):
        option = "--thermal-strain" if swells else "--plane-stress"
        raise InputError(f"{option} is for elasticity, with --E2 or --mu2.")
    if swells:
        read("thermal_strain", [0.0], 1)
    if options.get("plane_stress"):
        given["plane_stress"] = True
    if size == 2:
        echo("plane stress" if "plane_stress" in given else "plane strain")

    if resistances := options.get("contact_resistance"):
        option = "--contact-resistance"
        table = regions.table(option, [(None, 0.0), *_counted(option, resistances, 1)])
        given["contact_resistance"] = table
        echo(f"contact resistance = {regions.text(table)}")

    conditions = [Condition("bc", "all", [0.0])] if options.get("bc") is None else args.bc
    driven = swells or any(any(condition.values) for condition in conditions)
    unit_load = [1.0] if size == 1 else [0.0] * (size - 1) + [-1.0]
    read("f", [0.0] if driven else unit_load, size)
    given["bcs"] = conditions_by_side(conditions, size, echo)
    return diffusion if size == 1 else elasticity, given


def _family(options: dict[str, Any]) -> tuple[str, ...]:
    """The names by which the materials are given."""
    used = {
        family: [f"--{n}{k}" for n in family for k in ("", "2") if options.get(n + k)]
        for family in _FAMILIES
    }
    families = [family for family, flags in used.items() if flags]
    if len(families) > 1:
        raise InputError(
            f"{used[families[0]][0]} and {used[families[1]][0]} do not go together. Give the "
            "materials by --beta, or by --E and --nu, or by --mu and --lmbda."
        )
    if not families or not any(option.endswith("2") for option in used[families[0]]):
        raise InputError(
            "The body has no material. Give --beta2 for diffusion; for elasticity, --E2 or --mu2."
        )
    return families[0]


def _counted(option: str, groups: list, count: int) -> list[tuple[str | None, Any]]:
    return [(label, counted(option, values, count)) for label, values in groups]


def _outer(option: str, groups: list, count: int, around: Regions | None) -> Any:
    """The surroundings' value, or a dict of them by the background's tags."""
    if groups[0][1] is None:
        raise InputError(f"{option} is missing: the surroundings need both Lamé constants.")
    groups = _counted(option, groups, count)
    if all(label is None for label, _ in groups):
        return groups[-1][1]
    if around is None:
        raise InputError(
            f"{option} takes tags only with --background FILE. For the body's tags, use {option}2."
        )
    return around.table(option, groups)


def _lame(young: Any, poisson: Any, suffix: str) -> tuple[Any, Any]:
    """μ and λ from two numbers, or by tag if one of them is."""
    if tags := next((value for value in (young, poisson) if isinstance(value, dict)), None):
        pairs = {tag: _lame(_at(young, tag), _at(poisson, tag), suffix) for tag in tags}
        return {t: pair[0] for t, pair in pairs.items()}, {t: pair[1] for t, pair in pairs.items()}
    if young < 0 or (young == 0 and not suffix):
        raise InputError(f"--E{suffix} must be positive; got {young:g}.")
    if not -1 < poisson < 0.5:
        raise InputError(f"--nu{suffix} must lie strictly between -1 and 0.5; got {poisson:g}.")
    mu = young / (2 * (1 + poisson))
    return mu, 2 * mu * poisson / (1 - 2 * poisson)


def _at(value: Any, tag: int) -> Any:
    return value[tag] if isinstance(value, dict) else value


def insulates(data: dict[str, Any]) -> bool:
    """Whether part of the body is a hole, much softer than its surroundings, or lagged."""
    name = "beta" if "beta" in data else "mu"
    outer = max(data[name].values()) if isinstance(data[name], dict) else data[name]
    return "contact_resistance" in data or min(data[f"{name}2"].values()) < outer / 2
