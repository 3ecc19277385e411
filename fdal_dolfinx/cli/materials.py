"""Turns the commands' materials, loads and boundary values into the library's arguments."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, meshtags

from fdal_dolfinx.cli.arguments import COMMA_ADVICE, counted
from fdal_dolfinx.cli.conditions import conditions_by_side
from fdal_dolfinx.cli.solve_arguments import Condition
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.physics.values.tags import spelled_as_in, with_parents
from fdal_dolfinx.reading import CellTags

_FAMILIES = (("beta",), ("E", "nu"), ("mu", "lmbda"))
_DEFAULTS = {"beta": [1.0], "E": [1.0], "nu": [0.3]}

UNTAGGED = int(np.iinfo(np.int32).min)
"""The tag of the cells that have none."""


class Model:
    """Reads the options that describe a problem, and echoes each value as it was understood.

    Attributes:
        components: Those of the field: one in diffusion, and one for each axis in elasticity.
        arguments: What has been read, as `diffusion`, `elasticity` and their periodic kin take it.
    """

    def __init__(
        self,
        args: Namespace,
        body: Regions,
        echo: Callable[[str], None],
        background: Regions | None = None,
    ) -> None:
        self._options, self._body, self._background, self._echo = vars(args), body, background, echo
        self._family = _family(self._options)
        self.components = 1 if self._family == ("beta",) else body.dim
        self.arguments: dict[str, Any] = {"tags": body.tags}

    def read_materials(self, tensors: bool = False) -> None:
        """Read the materials and the contact resistance; with `tensors`, β may be a tensor."""
        options, given = self._options, self.arguments
        anisotropic = [
            f"--{name}"
            for name in ("beta", "beta2")
            if tensors and any(len(values) > 1 for _, values in options[name] or [])
        ]

        def value_of(option: str, values: list) -> Any:
            if option in anisotropic:
                return _tensor(option, values, self._body.dim)
            return _one_number(option, values)

        for name in self._family:
            self._read(name, _DEFAULTS.get(name), value_of)
        if self._family == ("E", "nu"):
            for suffix in ("", "2"):
                moduli = _lame(given.pop(f"E{suffix}"), given.pop(f"nu{suffix}"), suffix)
                given[f"mu{suffix}"], given[f"lmbda{suffix}"] = moduli

        swells = options.get("thermal_strain") or options.get("thermal_strain2")
        if self.components == 1 and (swells or options["plane_stress"]):
            option = "--thermal-strain" if swells else "--plane-stress"
            raise InputError(f"{option} is for elasticity, with --E2 or --mu2.")
        if swells:
            self._read("thermal_strain", [0.0], _one_number)
        if options["plane_stress"]:
            given["plane_stress"] = True
        if self.components == 2:
            self._echo("plane stress" if options["plane_stress"] else "plane strain")

        if resistances := options["contact_resistance"]:
            option = "--contact-resistance"
            groups = [(label, _one_number(option, values)) for label, values in resistances]
            given["contact_resistance"] = table = self._body.table(option, [(None, 0.0), *groups])
            self._echo(f"contact resistance = {self._body.text(table)}")

    def read_loads(self) -> None:
        """Read the sources and the boundary conditions, after the materials."""
        size, typed = self.components, self._options["bc"]
        conditions = [Condition("bc", "all", [0.0])] if typed is None else typed
        driven = "thermal_strain" in self.arguments or any(any(c.values) for c in conditions)
        unit_load = [1.0] if size == 1 else [0.0] * (size - 1) + [-1.0]
        self._read("f", [0.0] if driven else unit_load, partial(counted, count=size))
        self.arguments["bcs"] = conditions_by_side(conditions, size, self._echo)

    def _read(self, name: str, default: list | None, value_of: Callable[[str, list], Any]) -> None:
        """An option of the surroundings, and its twin for the body."""
        option, around = f"--{name.replace('_', '-')}", self._background
        if not self._options[name] and default is None:
            raise InputError(f"{option} is missing: the surroundings need both Lamé constants.")
        outside = [(t, value_of(option, v)) for t, v in self._options[name] or [(None, default)]]
        inside = [(t, value_of(f"{option}2", v)) for t, v in self._options[f"{name}2"] or []]
        if all(label is None for label, _ in outside):
            outer = outside[-1][1]
            text = f"{numbers_text(outer)} in the surroundings"
        elif around is None:
            raise InputError(
                f"{option} takes tags only with --background FILE. For the body's tags, use "
                f"{option}2."
            )
        else:
            outer = around.table(option, outside)
            if not inside:
                raise InputError(f"{option} differs by tag, so the body needs its own {option}2.")
            self.arguments["background_tags"], text = around.tags, around.text(outer)
        inner = self._body.table(f"{option}2", inside or [(None, outer)])
        self._echo(f"{name.replace('_', ' ')} = {text}; {self._body.text(inner)}")
        self.arguments |= {name: outer, f"{name}2": inner}


def _family(options: dict[str, Any]) -> tuple[str, ...]:
    """The names by which the materials are given."""
    used = {
        family: [f"--{n}{k}" for n in family for k in ("", "2") if options[n + k]]
        for family in _FAMILIES
    }
    families = [family for family, flags in used.items() if flags]
    if len(families) > 1:
        raise InputError(
            f"{used[families[0]][0]} and {used[families[1]][0]} do not go together. Give the "
            "materials by --beta, or by --E and --nu, or by --mu and --lmbda."
        )
    if not families or not any(options[f"{name}2"] for name in families[0]):
        raise InputError(
            "The body has no material. Give --beta2 for diffusion; for elasticity, --E2 or --mu2."
        )
    return families[0]


def _one_number(option: str, values: list) -> float:
    return counted(option, values, 1)


def _tensor(option: str, values: list, dim: int) -> list[list[float]]:
    """A conductivity from one number, one for each axis, or the whole tensor by rows."""
    if len(values) not in (1, dim, dim**2) or None in values:
        raise InputError(
            f"{option} takes one number, {dim} for the axes, or {dim**2} for the whole tensor. "
            + COMMA_ADVICE
        )
    whole = np.reshape(values, (dim, dim)) if len(values) > dim else np.eye(dim) * values
    return whole.tolist()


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


class Regions:
    """A mesh's tags, with one more for the cells that have none."""

    def __init__(self, mesh: Mesh, tags: CellTags | None, title: str = "body") -> None:
        names, self._title, self.dim = tags.names if tags else {}, title, mesh.geometry.dim
        index_map = mesh.topology.index_map(mesh.topology.dim)
        values = np.full(index_map.size_local + index_map.num_ghosts, UNTAGGED, np.int32)
        if tags:
            values[tags.indices] = tags.values
        cells = np.arange(len(values), dtype=np.int32)
        self.tags = CellTags(meshtags(mesh, mesh.topology.dim, cells, values), names)
        present = sorted(set().union(*mesh.comm.allgather(np.unique(values).tolist())))
        named = {tag: f"{name} ({tag})" for name, tag in names.items()}
        self._labels = {
            tag: "the cells without a tag" if tag == UNTAGGED else named.get(tag, str(tag))
            for tag in present
        }
        self._listed = ", ".join(self._labels[tag] for tag in present if tag != UNTAGGED)
        self._meant = {str(tag): [tag] for tag in present} | with_parents(names)

    def table(self, option: str, groups: list[tuple[str | None, Any]]) -> dict[int, Any]:
        """A value for each tag; one without a label serves the tags that have none."""
        chosen = [(self._tags(option, label), v) for label, v in groups if label is not None]
        # A value for one region holds against that for its whole part.
        chosen.sort(key=lambda group: -len(group[0]))
        table = {tag: value for tags, value in chosen for tag in tags}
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
            return f"{texts.popitem()[1]} in the {self._title}"
        return ", ".join(f"{text} in {label}" for label, text in texts.items())

    def _tags(self, option: str, label: str) -> list[int]:
        tags = self._meant.get(spelled_as_in(self._meant, label))
        if tags is None:
            raise InputError(
                f"{option}: the {self._title} has no tag {label!r}. Its tags are: "
                f"{self._listed or 'none'}."
            )
        return tags
