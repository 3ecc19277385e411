"""Turns the commands' materials, loads and boundary conditions into the library's arguments."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, meshtags

from fdal_dolfinx.cli.arguments import COMMA_ADVICE, counted
from fdal_dolfinx.cli.options import Condition
from fdal_dolfinx.cli.shapes import Shapes
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.shapes.base import tags_of
from fdal_dolfinx.geometry.shapes.body import tag_numbers
from fdal_dolfinx.meshes.borders import NO_TAG
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.physics.conditions.loads import Convection, Flux, Radiation, Traction
from fdal_dolfinx.physics.values.tags import spelled_as_in, with_parents
from fdal_dolfinx.reading import CellTags

_FAMILIES = (("beta",), ("E", "nu"), ("mu", "lmbda"))
_DEFAULTS = {"beta": [1.0], "E": [1.0], "nu": [0.3]}


class ProblemReader:
    """Reads the options that describe a problem, and echoes each value as it was understood.

    Attributes:
        components: Those of the field: one in diffusion, and one for each axis in elasticity.
        arguments: What has been read, as `diffusion`, `elasticity` and their periodic kin take it.
        initial: The arguments of `march` for the field at the start.
    """

    def __init__(
        self,
        args: Namespace,
        body: Tagged,
        echo: Callable[[str], None],
        background: Tagged | None = None,
    ) -> None:
        self._options, self._body, self._background, self._echo = vars(args), body, background, echo
        self._family = _family(self._options)
        self.components = 1 if self._family == ("beta",) else body.dim
        self.arguments: dict[str, Any] = {"tags": body.tags}
        self.initial: dict[str, Any] = {}

    def read_materials(self, tensors: bool = False) -> None:
        """Read the materials and the contact resistance; with `tensors`, β may be a tensor."""
        options, given = self._options, self.arguments
        for name in self._family:
            self._read(name, _DEFAULTS.get(name), tensors=tensors and name == "beta")
        if self._family == ("E", "nu"):
            for suffix in ("", "2"):
                if not suffix and self._body.is_mesh and given["E"] == 0:
                    raise InputError("--E must be positive around a meshed body; got 0.")
                moduli = _lame(given.pop(f"E{suffix}"), given.pop(f"nu{suffix}"), suffix)
                given[f"mu{suffix}"], given[f"lmbda{suffix}"] = moduli

        swells = options.get("thermal_strain") or options.get("thermal_strain2")
        if self.components == 1 and (swells or options["plane_stress"]):
            option = "--thermal-strain" if swells else "--plane-stress"
            raise InputError(f"{option} is for elasticity, with --E2 or --mu2.")
        if swells:
            self._read("thermal_strain", [0.0])
        if options["plane_stress"]:
            given["plane_stress"] = True
        if self.components == 2:
            self._echo("plane stress" if options["plane_stress"] else "plane strain")

        if resistances := options["contact_resistance"]:
            self._read_resistances("--contact-resistance", resistances)

    def _read_resistances(self, option: str, typed: list[tuple[str | None, list]]) -> None:
        outward: list[tuple[str | None, Any]] = [(None, 0.0)]
        between = {}
        for label, values in typed:
            value = counted(option, values, 1)
            if pair := self._body.pair(option, label):
                between[pair] = value
                self._echo(f"contact resistance = {value:g} between {pair[0]} and {pair[1]}")
            else:
                outward.append((label, value))
        table = self._body.table(option, outward)
        if len(outward) > 1:
            self._echo(f"contact resistance = {self._body.text(table)}")
        self.arguments["contact_resistance"] = {**table, **between}

    def read_loads(self) -> None:
        """Read the sources and the boundary conditions, after the materials."""
        size, typed = self.components, self._options["bc"]
        conditions = [Condition("bc", "all", [0.0])] if typed is None else typed
        driven = "thermal_strain" in self.arguments or any(any(c.values) for c in conditions)
        self._read_time_and_flow()
        driven = driven or bool(self._options["initial"] or self._options["initial2"])
        unit_load = [1.0] if size == 1 else [0.0] * (size - 1) + [-1.0]
        self._read("f", [0.0] if driven else unit_load, count=size)
        self.arguments["bcs"] = _by_side(conditions, size, self._echo)

    def _read_time_and_flow(self) -> None:
        options, dim = self._options, self._body.dim
        in_time, flows = options["until"] is not None, options["velocity"] or options["velocity2"]
        if not (in_time or flows):
            if options["capacity"] or options["capacity2"]:
                raise InputError("A capacity does nothing without --until or --velocity. Add one.")
            return
        if self.components > 1:
            raise InputError("--until and --velocity are for diffusion, with --beta2.")
        self._read("capacity", [1.0])
        if flows:
            self._read("velocity", [0.0] * dim, count=dim)
        if in_time:
            self._read("initial", [0.0])
            self.initial = {name: self.arguments.pop(name) for name in ("initial", "initial2")}

    def _read(
        self, name: str, default: list | None, *, count: int = 1, tensors: bool = False
    ) -> None:
        """An option of the surroundings, and its twin for the body, with `count` numbers each."""
        option, around = f"--{name.replace('_', '-')}", self._background
        if not self._options[name] and default is None:
            raise InputError(f"{option} is missing: the surroundings need both Lamé constants.")

        def values(option: str, groups: list) -> list[tuple[str | None, Any]]:
            if tensors and any(len(numbers) > 1 for _, numbers in groups):
                return [(tag, _tensor(option, numbers, self._body.dim)) for tag, numbers in groups]
            return [(tag, counted(option, numbers, count)) for tag, numbers in groups]

        outside = values(option, self._options[name] or [(None, default)])
        inside = values(f"{option}2", self._options[f"{name}2"] or [])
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
    if young < 0:
        raise InputError(f"--E{suffix} must be positive; got {young:g}.")
    if not -1 < poisson < 0.5:
        raise InputError(f"--nu{suffix} must lie strictly between -1 and 0.5; got {poisson:g}.")
    mu = young / (2 * (1 + poisson))
    return mu, 2 * mu * poisson / (1 - 2 * poisson)


def _at(value: Any, tag: int) -> Any:
    return value[tag] if isinstance(value, dict) else value


class Tagged:
    """The tags of a mesh, with one more for the cells that have none; or those of shapes."""

    def __init__(
        self, body: Mesh | Shapes, tags: CellTags | None = None, title: str = "body"
    ) -> None:
        self._title, self.is_mesh = title, not isinstance(body, Shapes)
        self.tags: CellTags | None = None
        if isinstance(body, Shapes):
            present, names = tag_numbers(tags_of(body.shapes))
            self.dim = len(body.outline.lower)
        else:
            names, self.dim = tags.names if tags else {}, body.geometry.dim
            index_map = body.topology.index_map(self.dim)
            values = np.full(index_map.size_local + index_map.num_ghosts, NO_TAG, np.int32)
            if tags:
                values[tags.indices] = tags.values
            cells = np.arange(len(values), dtype=np.int32)
            self.tags = CellTags(meshtags(body, self.dim, cells, values), names)
            present = sorted(set().union(*body.comm.allgather(np.unique(values).tolist())))
        named = {tag: f"{name} ({tag})" for name, tag in names.items()}
        self._labels = {
            tag: "the cells without a tag" if tag == NO_TAG else named.get(tag, str(tag))
            for tag in present
        }
        self._listed = ", ".join(self._labels[tag] for tag in present if tag != NO_TAG)
        self._meant = {str(tag): [tag] for tag in present} | with_parents(names)

    def table(self, option: str, groups: list[tuple[str | None, Any]]) -> dict[int, Any]:
        """A value for each tag; one without a label serves the tags that have none."""
        chosen = [(self._tags(option, label), v) for label, v in groups if label is not None]
        # A value for one tag holds against that for its whole part.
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

    def pair(self, option: str, label: str | None) -> tuple[Any, ...]:
        """The two regions of a label such as `chip/board`; none if it names one."""
        if label is None or spelled_as_in(self._meant, label) in self._meant:
            return ()
        splits = [(label[:at], label[at + 1 :]) for at, letter in enumerate(label) if letter == "/"]
        # A name may hold a slash too.
        splits.sort(key=lambda names: not self._meant.keys() >= set(names))
        names = splits[0] if splits else ()
        tags = [self._tags(option, name) for name in names]
        return tuple(
            own[0] if name.isdecimal() else name for name, own in zip(names, tags, strict=True)
        )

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


def _by_side(given: Sequence[Condition], size: int, echo: Callable[[str], None]) -> dict[str, Any]:
    """The conditions for a field of so many components. Different options on one side add up."""
    by_side: dict[str, dict[str, Condition]] = {}
    for condition in given:
        # A side that is named again must also come last, since the later one holds at corners.
        others = by_side.pop(condition.side, {})
        by_side[condition.side] = {**others, condition.option: condition}
    sides, loaded = list(by_side), any(condition.option != "bc" for condition in given)
    if loaded:
        sides.sort(key=lambda side: side.lower() != "all")
    if not sides:
        echo("no side is held or loaded")

    bcs = {}
    for side in sides:
        values, texts = zip(*(_understood(c, size) for c in by_side[side].values()), strict=True)
        bcs[side] = values[0] if len(values) == 1 else list(values)
        rest = side.lower() == "all" and loaded and len(sides) > 1
        echo(f"{' and '.join(texts)} on {'all other sides' if rest else side}")
    return bcs


def _understood(condition: Condition, size: int) -> tuple[Any, str]:
    """The library's condition, and the same in words."""
    option, side, values = condition
    name = f"--{option} {side}"
    if option == "bc":
        if len(values) not in (1, size):
            counted(name, values, size)
        text = ", ".join("free" if value is None else numbers_text(value) for value in values)
        return values, f"u = {text}" if len(values) == 1 else f"u = ({text})"
    if (option in ("flux", "convection", "radiation")) != (size == 1):
        wanted = "diffusion, with --beta2" if size > 1 else "elasticity, with --E2 or --mu2"
        raise InputError(f"--{option} is for {wanted}.")
    if option == "convection":
        h, ambient = counted(f"{name}=H,AMBIENT", values, 2)
        return Convection(h, ambient), f"convection with h = {h:.7g} to u = {ambient:.7g}"
    if option == "radiation":
        emissivity, ambient = counted(f"{name}=EMISSIVITY,AMBIENT", values, 2)
        text = f"radiation with emissivity {emissivity:.7g} to {ambient:.7g} K"
        return Radiation(emissivity, ambient), text
    value = counted(name, values, size if option == "traction" else 1)
    loads = {"flux": Flux(value), "traction": Traction(value), "pressure": Traction(pressure=value)}
    return loads[option], f"{option} = {numbers_text(value)}"
