"""Turns `--bc`, `--flux`, `--convection`, `--traction` and `--pressure` into the library's bcs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from fdal_dolfinx.cli.arguments import counted
from fdal_dolfinx.cli.solve_arguments import Condition
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.physics.conditions.loads import Convection, Flux, Traction


def conditions_by_side(
    given: Sequence[Condition], size: int, echo: Callable[[str], None]
) -> dict[str, Any]:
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
    if (option in ("flux", "convection")) != (size == 1):
        wanted = "diffusion, with --beta2" if size > 1 else "elasticity, with --E2 or --mu2"
        raise InputError(f"--{option} is for {wanted}.")
    if option == "convection":
        h, ambient = counted(f"{name}=H,AMBIENT", values, 2)
        return Convection(h, ambient), f"convection with h = {h:.7g} to u = {ambient:.7g}"
    value = counted(name, values, size if option == "traction" else 1)
    loads = {"flux": Flux(value), "traction": Traction(value), "pressure": Traction(pressure=value)}
    return loads[option], f"{option} = {numbers_text(value)}"
