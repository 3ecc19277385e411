"""Reads a `contact_resistance` that is given by tag, or by pair of tags."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.contacts import Contacts, split_space
from fdal_dolfinx.meshes.borders import border_facets, summed_over_ranks, tag_of_each_cell
from fdal_dolfinx.meshes.origin import origin_of
from fdal_dolfinx.physics.values.coefficients import Coefficients
from fdal_dolfinx.physics.values.kinds import current_numbers, is_uniform
from fdal_dolfinx.physics.values.tags import spelled_as_in, with_parents

_NAME = "contact_resistance"


class ResistanceTable:
    """A key of one tag acts toward the outer material, and a key of two between those parts."""

    def __init__(self, table: Mapping[Any, Any], body: Mesh, tags: MeshTags | None) -> None:
        """Collective."""
        self._table, self._body, self._tags = table, body, tag_of_each_cell(body, tags)
        self._named = with_parents(getattr(tags, "names", {}))
        own = [] if tags is None else np.unique(tags.values).tolist()
        self._present: set[int] = set().union(*body.comm.allgather(own))
        self._present |= getattr(tags, "hidden", set())
        # Between two tags of shapes, the space jumps anyway.
        self._is_whole = not origin_of(body).shape
        self._pairs = [key for key in table if isinstance(key, tuple)]
        # A key for two tags holds against that for their whole parts.
        links = sorted(map(self._links, range(len(self._pairs))), key=len, reverse=True)
        self._all_links = np.array([link for own in links for link in own], np.int64).reshape(-1, 3)
        named = np.unique(self._all_links[:, 0])
        self._groups = np.isin(self._tags, named) * (1 + np.searchsorted(named, self._tags))
        """By owned cell: each tag in a pair has a group of its own, and the others share one."""

    def split(self, space: fem.FunctionSpace) -> fem.FunctionSpace:
        """A space on the body that can jump between the parts, though they may share nodes."""
        if not (self._pairs and self._is_whole):
            return space
        cells = self._body.topology.index_map(self._body.topology.dim)
        groups = summed_over_ranks(cells, np.arange(cells.size_local), self._groups[:, None])
        return split_space(space, groups[:, 0].astype(np.int64))

    def outward(self) -> Mapping[Any, Any]:
        """The current entries for one tag. Beside pairs, a tag that has none gets zero."""
        singles = {key: value for key, value in self._table.items() if key not in self._pairs}
        given = {tag for key in singles for tag in self._meant(key)}
        return singles | dict.fromkeys(self._present - given if self._pairs else (), 0.0)

    def contacts(self, coefficients: Coefficients) -> Contacts:
        """The record for the sharp method, which follows the table's values. Collective."""
        outward = {
            str(key): self._meant(key)
            for key, value in self.outward().items()
            if not is_uniform(value) or current_numbers(value, _NAME).any()
        }
        if not self._pairs:
            return Contacts(self._tags, outward=outward)
        if not is_uniform(self._between()):
            raise InputError(f"Between two parts, {_NAME} must be a number or a Constant.")
        return Contacts(
            tags=self._tags,
            names=[f"{one} and {other}" for one, other in self._pairs],
            resistances=coefficients.following(self._between, _NAME, [(len(self._pairs),)]),
            links=self._all_links,
            shared_facets=self._shared_facets(),
            outward=outward,
        )

    def _shared_facets(self) -> NDArray:
        if not self._is_whole:
            return np.empty((0, 2), np.int32)
        cells = np.arange(len(self._groups), dtype=np.int32)
        groups = meshtags(self._body, self._body.topology.dim, cells, self._groups.astype(np.int32))
        return border_facets(self._body, groups, boundary=False).astype(np.int32)

    def _between(self) -> list[Any]:
        return [self._table.get(key) for key in self._pairs]

    def _meant(self, key: Any) -> list[int]:
        return self._named.get(spelled_as_in(self._named, key), [key])

    def _links(self, entry: int) -> list[tuple[int, int, int]]:
        key = self._pairs[entry]
        sides = [self._meant(name) for name in key]
        if len(key) != 2 or not self._present.issuperset(itertools.chain(*sides)):
            known = ", ".join(map(str, [*self._named, *sorted(self._present)])) or "none"
            raise InputError(
                f"A key of {_NAME} must be a tag of the body or a pair of them; got {key!r}. The "
                f"tags, which come as tags=, are: {known}."
            )
        both_ways = {*itertools.product(*sides), *itertools.product(*sides[::-1])}
        return [(one, other, entry) for one, other in both_ways]
