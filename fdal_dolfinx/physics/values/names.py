"""Matches the names of sides and tags."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any


def spelled_as_in(known: Collection[str], name: Any) -> Any:
    """The one known name that differs from this one only in letter case, or else the name."""
    if not isinstance(name, str) or name in known:
        return name
    matches = [each for each in known if each.casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else name


def with_parents(tags: Mapping[str, int]) -> dict[str, list[int]]:
    """The tags that each name stands for; "part" stands for all of "part.1", "part.lid", ..."""
    named: dict[str, list[int]] = {}
    for name, tag in tags.items():
        for end in (index for index, letter in enumerate(name) if letter == "."):
            named.setdefault(name[:end], []).append(tag)
    return named | {name: [tag] for name, tag in tags.items()}
