"""Matches the names of sides and tags, and relates a dict by tag to the cells of a mesh."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError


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


def check_tags(mesh: Mesh, tags: MeshTags | None) -> None:
    """Raise `InputError` unless the tags belong to this mesh."""
    if tags is not None and not isinstance(tags, MeshTags):
        raise InputError(f"tags must be DOLFINx's MeshTags, not a {type(tags).__name__}.")
    if tags is not None and tags.topology is not mesh.topology._cpp_object:
        raise InputError(
            "The tags belong to another mesh. Pass the body's own cell tags as tags=, and the "
            "background's as background_tags=."
        )


def fill_by_tag(
    field: fem.Function, tags: MeshTags, keys: Collection[Any], rows: NDArray, name: str
) -> None:
    """Give each cell of a DG0 function the row of the key that names its tag. Collective."""
    comm, names = field.function_space.mesh.comm, getattr(tags, "names", {})
    present = set().union(*comm.allgather(np.unique(tags.values).tolist()))
    named = with_parents(names)
    meant = [named.get(spelled_as_in(named, key), [key]) for key in keys]
    # A key for one tag holds against that for its whole part.
    widest_first = sorted(range(len(meant)), key=lambda row: -len(meant[row]))
    row_of = {tag: row for row in widest_first for tag in meant[row]}
    unknown = row_of.keys() - present - getattr(tags, "hidden", set())
    if unknown or present - row_of.keys() or len(set(map(tuple, meant))) != len(meant):
        labels = {tag: f"{tag} ({label})" for label, tag in names.items()}
        listed = ", ".join(labels.get(tag, str(tag)) for tag in sorted(present))
        raise InputError(
            f"{name} needs one value, all of one shape, for each tag: {listed}. "
            f"It has values for {', '.join(map(str, keys))}."
        )
    numbers = sorted(row_of)
    by_cell = field.x.array.reshape(-1, field.function_space.dofmap.index_map_bs)
    by_cell[:] = np.nan
    cells = field.function_space.dofmap.list[tags.indices, 0]
    chosen = np.array([row_of[tag] for tag in numbers], int)[np.searchsorted(numbers, tags.values)]
    by_cell[cells] = rows.reshape(len(rows), by_cell.shape[1])[chosen]
    field.x.scatter_forward()
    if comm.allreduce(bool(np.isnan(by_cell).any()), MPI.LOR):
        raise InputError(f"{name} is given by tag, but some cells have none. Tag every cell.")
