"""Values that the command line gives by cell tag."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, meshtags

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading import CellTags
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.physics.names import spelled_as_in, with_parents

UNTAGGED = int(np.iinfo(np.int32).min)
"""The tag of the cells that have none."""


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
