"""Checks contact resistances, and finds those that act nowhere."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.contacts import Contacts
from fdal_dolfinx.support.parallel import global_max, global_min


def check_resistances(comm: MPI.Comm, values: NDArray) -> None:
    """Raise unless all ranks' values are sound."""
    if not (global_min(comm, values) >= 0 and global_max(comm, values) < np.inf):
        raise InputError("contact_resistance must be zero or positive, and finite.")


def join_resistances(
    comm: MPI.Comm, entries: NDArray, contacts: Contacts
) -> list[tuple[int, float]]:
    """The entries of `contacts` that any rank has, with their values; -1 is perfect contact."""
    values = np.empty(0) if contacts.resistances is None else contacts.resistances.value
    check_resistances(comm, values)
    return [
        (entry, values[entry] if entry >= 0 else 0.0) for entry in sorted(_on_any(comm, entries))
    ]


def idle_resistances(
    comm: MPI.Comm, contacts: Contacts, outward_tags: NDArray, entries: NDArray, values: NDArray
) -> list[str]:
    """A warning for each resistance that reaches no surface. Collective.

    Args:
        comm: The ranks.
        contacts: The resistances that are given by tag.
        outward_tags: The tags that meet the outer material.
        entries: Those of `contacts` that act on a join.
        values: Of the resistance toward the outer material.
    """
    tags, acting = _on_any(comm, outward_tags), _on_any(comm, entries)
    apart = [name for entry, name in enumerate(contacts.names) if entry not in acting]
    buried = [f" of {name}" for name, own in contacts.outward.items() if tags.isdisjoint(own)]
    if not (tags or contacts.outward) and global_max(comm, values) > 0:
        buried.append("")
    return [
        f"The contact resistance between {name} does nothing, since those parts do not touch. "
        "Check their tags, and that no gap lies between them."
        for name in apart
    ] + [
        f"The contact resistance{name} does nothing, since it acts only where a part meets the "
        "outer material. Between two parts, give contact_resistance={(a, b): R} "
        "(--contact-resistance a/b=R)."
        for name in buried
    ]


def _on_any(comm: MPI.Comm, values: NDArray) -> set[int]:
    return set().union(*comm.allgather(np.unique(values).tolist()))
