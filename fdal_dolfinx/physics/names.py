"""Matches the names of sides and tags."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any


def spelled_as_in(known: Collection[str], name: Any) -> Any:
    """The one known name that differs from this one only in letter case, or else the name."""
    if not isinstance(name, str) or name in known:
        return name
    matches = [each for each in known if each.casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else name
