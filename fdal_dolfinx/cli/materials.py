"""Turns the materials, loads and boundary values of `fdal solve` into the library's arguments."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, meshtags

from fdal_dolfinx.cli.spelling import COMMA_ADVICE
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading import CellTags
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.physics.diffusion import diffusion
from fdal_dolfinx.physics.elasticity import elasticity
from fdal_dolfinx.physics.names import spelled_as_in

_FAMILIES = (("beta",), ("E", "nu"), ("mu", "lmbda"))
_DEFAULTS = {"beta": [1.0], "E": [1.0], "nu": [0.3]}


class _Regions:
    """The body's tags, with one more for the cells that have none."""

    def __init__(self, body: Mesh, tags: CellTags | None) -> None:
        self._names = tags.names if tags else {}
        index_map = body.topology.index_map(body.topology.dim)
        untagged = np.iinfo(np.int32).min
        values = np.full(index_map.size_local + index_map.num_ghosts, untagged, np.int32)
        if tags:
            values[tags.indices] = tags.values
        cells = np.arange(len(values), dtype=np.int32)
        self.tags = meshtags(body, body.topology.dim, cells, values)
        present = sorted(set().union(*body.comm.allgather(np.unique(values).tolist())))
        named = {tag: f"{name} ({tag})" for name, tag in self._names.items()}
        self._labels = {
            tag: "the cells without a tag" if tag == untagged else named.get(tag, str(tag))
            for tag in present
        }
        self._numbers = {str(tag): tag for tag in present if tag != untagged}

    def table(self, option: str, groups: list[tuple[str | None, Any]]) -> dict[int, Any]:
        """A value for each tag; one without a label serves the tags that have none."""
        table = {self._tag(option, label): value for label, value in groups if label is not None}
        rest = [value for label, value in groups if label is None]
        missing = [label for tag, label in self._labels.items() if tag not in table]
        if missing and not rest:
            raise InputError(
                f"{option} has no value for {', '.join(missing)}. Add TAG=VALUE, or a second "
                f"{option} with a plain value for the rest."
            )
        return {tag: table[tag] if tag in table else rest[-1] for tag in self._labels}

    def text(self, table: dict[int, Any]) -> str:
        """A table's values in words."""
        texts = {self._labels[tag]: numbers_text(value) for tag, value in table.items()}
        if len(set(texts.values())) == 1:
            return f"{texts.popitem()[1]} in the body"
        return ", ".join(f"{text} in {label}" for label, text in texts.items())

    def _tag(self, option: str, label: str) -> int:
        tag = self._names.get(spelled_as_in(self._names, label), self._numbers.get(label))
        if tag is None:
            listed = ", ".join(self._labels[tag] for tag in self._numbers.values()) or "none"
            raise InputError(f"{option}: the body has no tag {label!r}. Its tags are: {listed}.")
        return tag


def model(
    args: Namespace, body: Mesh, tags: CellTags | None, echo: Callable[[str], None] = lambda _: None
) -> tuple[Callable, dict[str, Any]]:
    """`diffusion` or `elasticity`, and its arguments for materials, loads and boundary values.

    `echo` is given a line for each value, as it was understood.
    """
    family, regions = _family(args), _Regions(body, tags)
    size = 1 if family == ("beta",) else body.geometry.dim

    def sides(name: str, default: list[float] | None, count: int) -> tuple[Any, dict[int, Any]]:
        outer = _value(f"--{name}", getattr(args, name) or default, count)
        groups = [(k, _value(f"--{name}2", v, count)) for k, v in getattr(args, f"{name}2") or []]
        inner = regions.table(f"--{name}2", groups or [(None, outer)])
        echo(f"{name} = {numbers_text(outer)} in the surroundings; {regions.text(inner)}")
        return outer, inner

    given: dict[str, Any] = {"tags": regions.tags}
    for name in family:
        given[name], given[f"{name}2"] = sides(name, _DEFAULTS.get(name), 1)
    if family == ("E", "nu"):
        given["mu"], given["lmbda"] = _lame(given.pop("E"), given.pop("nu"), "")
        young, poisson = given.pop("E2"), given.pop("nu2")
        pairs = {tag: _lame(young[tag], poisson[tag], "2") for tag in young}
        given["mu2"], given["lmbda2"] = ({t: pair[k] for t, pair in pairs.items()} for k in (0, 1))

    if args.contact_resistance:
        option = "--contact-resistance"
        groups = [(k, _value(option, v, 1)) for k, v in args.contact_resistance]
        given["contact_resistance"] = regions.table(option, [(None, 0.0), *groups])
        echo(f"contact resistance = {regions.text(given['contact_resistance'])}")

    conditions = [("all", [0.0])] if args.bc is None else args.bc
    given["bcs"] = {}
    for side, values in conditions:
        # A side that is named again must also come last, since the later one holds at corners.
        given["bcs"].pop(side, None)
        given["bcs"][side] = values
        if len(values) not in (1, size):
            _value(f"--bc {side}", values, size)
        text = ", ".join("free" if value is None else numbers_text(value) for value in values)
        echo(f"u = {text if len(values) == 1 else f'({text})'} on {side}")
    driven = any(any(values) for _, values in conditions)
    unit_load = [1.0] if size == 1 else [0.0] * (size - 1) + [-1.0]
    given["f"], given["f2"] = sides("f", [0.0] if driven else unit_load, size)
    return diffusion if size == 1 else elasticity, given


def _family(args: Namespace) -> tuple[str, ...]:
    """The names by which the materials are given."""
    used = {
        family: [f"--{n}{k}" for n in family for k in ("", "2") if getattr(args, n + k)]
        for family in _FAMILIES
    }
    families = [family for family, options in used.items() if options]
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


def _value(option: str, values: list | None, count: int) -> Any:
    if values is None:
        raise InputError(f"{option} is missing: the surroundings need both Lamé constants.")
    if values == [0]:
        values = values * count
    if len(values) != count or None in values:
        wanted = "one number" if count == 1 else f"{count} numbers"
        raise InputError(f"{option} takes {wanted}." + f" {COMMA_ADVICE}" * (len(values) > 1))
    return values[0] if count == 1 else values


def _lame(young: float, poisson: float, suffix: str) -> tuple[float, float]:
    if young < 0 or (young == 0 and not suffix):
        raise InputError(f"--E{suffix} must be positive; got {young:g}.")
    if not -1 < poisson < 0.5:
        raise InputError(f"--nu{suffix} must lie strictly between -1 and 0.5; got {poisson:g}.")
    mu = young / (2 * (1 + poisson))
    return mu, 2 * mu * poisson / (1 - 2 * poisson)


def insulates(data: dict[str, Any]) -> bool:
    """Whether part of the body is a hole, much softer than its surroundings, or lagged."""
    name = "beta" if "beta" in data else "mu"
    return "contact_resistance" in data or min(data[f"{name}2"].values()) < data[name] / 2
