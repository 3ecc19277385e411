"""What every shape offers the cutter: flat tiles on its surface, and a test of what lies inside."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.periodic import PeriodicCell

Tag = int | str | None
OUTSIDE = -1
# A shape that is longer than so many periodic cells has another unit of length.
_MOST_PERIODS = 8


class Box(NamedTuple):
    """Between two corners."""

    lower: NDArray
    upper: NDArray

    def chosen(self, among: NDArray) -> Box:
        """Some of several."""
        return Box(self.lower[among], self.upper[among])


class View(NamedTuple):
    """What a rank needs to see of a shape."""

    region: Box
    """Around its own cells."""
    domain: Box
    """Around those of all ranks."""
    width: float
    """That of the smaller cells."""
    degree: int
    """That of the elements, which the tiles must keep up with."""
    cell: PeriodicCell | None


class Probes(NamedTuple):
    """Points at which a shape is asked what lies there, in the order of their cells."""

    points: NDArray
    clearances: NDArray
    """No tile is nearer than this."""
    cells: NDArray
    boxes: Box
    """Around each of those cells."""


class Contacts(NamedTuple):
    """Pairs of grains that touch, or that overlap in a narrow neck."""

    grains: NDArray = np.empty((0, 2), np.int64)
    radii: NDArray = np.empty(0)
    """Those of the necks; zero where there is none."""


class Tiled(NamedTuple):
    """A shape near one rank's cells. It is made of *grains*, such as its balls.

    Each grain has unknowns of its own, so the crevice between two of them is open up to its tip.
    """

    tiles: NDArray
    """Flat, convex polygons that cover the grains, as (tile, corner, axis). More do no harm."""
    grains_at: Callable[[Probes], NDArray]
    """The grain at each point, or `OUTSIDE`."""
    warnings: Sequence[str] = ()
    deviation: float = 0.0
    """About how far the tiles may lie from the true surface."""
    tags: NDArray = np.zeros(1, np.int64)
    """For each grain, the place of its tag among the shape's `distinct_tags`."""
    contacts: Contacts = Contacts()


class Shape(ABC):
    """A body that is given without a mesh."""

    notes: Sequence[str] = ()
    """What was done to make it sound."""

    @property
    @abstractmethod
    def distinct_tags(self) -> list[Tag]:
        """Those of its parts."""

    @abstractmethod
    def near(self, view: View) -> Tiled:
        """The shape, and its periodic images, in a region. All ranks must get the same surface."""

    @abstractmethod
    def state(self, points: NDArray) -> list[NDArray]:
        """Copies of arrays that change if the shape does, at least near these points."""

    def bounds(self) -> Box | None:
        """The box around it, if that is known."""
        return None

    @property
    def topology(self) -> Any:
        """Refuses, since DOLFINx and UFL ask this of what they take for a mesh."""
        raise InputError(
            f"A shape such as {type(self).__name__} has no cells, and forms of your own need a "
            "mesh of the body. Make one with disk_mesh, ball_mesh or read_mesh."
        )

    geometry = ufl_domain = basix_cell = topology


def tags_of(shapes: Sequence[Shape]) -> list[Tag]:
    """The distinct tags of several shapes."""
    return list(dict.fromkeys(tag for shape in shapes for tag in shape.distinct_tags))


def checked_tag(tag: Any) -> Tag:
    """A tag as a plain number or name."""
    if tag is None or isinstance(tag, str):
        return tag and str(tag)
    try:
        if 0 <= operator.index(tag) < 2**31:
            return operator.index(tag)
    except TypeError:
        pass
    raise InputError(f"A tag must be a name or a whole number from 0 on; got {tag!r}.")


def require_dimension(name: str, dim: int, view: View) -> None:
    """Raise unless a shape has as many coordinates as the background."""
    if dim != len(view.domain.lower):
        raise InputError(
            f"The background is {len(view.domain.lower)}D, but {name} {dim}D. Give both in the "
            "same dimension."
        )


def require_like_size(sizes: NDArray, cell: PeriodicCell) -> None:
    """Raise if some extents would have countless images in a periodic cell."""
    if (sizes > _MOST_PERIODS * cell.period).any():
        raise InputError(
            f"A shape is {sizes.max():.3g} long, over {_MOST_PERIODS} times the periodic cell of "
            f"{cell.period.min():.3g}. Check that both use the same unit of length."
        )


def padded_together(groups: Sequence[NDArray]) -> NDArray:
    """Groups of tiles in one array; those with fewer corners repeat their last."""
    corners = np.arange(max(group.shape[1] for group in groups))
    return np.concatenate([group.take(corners, axis=1, mode="clip") for group in groups])


def united(parts: Sequence[Tiled], dim: int, as_one_grain: bool = False) -> Tiled:
    """Several shapes, of which the later ones win. Their tags must be counted alike."""
    firsts = np.cumsum([0, *(len(part.tags) for part in parts)])[:-1] * (not as_one_grain)

    def grains_at(probes: Probes) -> NDArray:
        found = np.full(len(probes.points), OUTSIDE)
        for part, first in zip(parts, firsts, strict=True):
            own = part.grains_at(probes)
            found = np.where(own == OUTSIDE, found, first + own)
        return found

    whole = Tiled(
        padded_together([np.empty((0, dim, dim)), *(part.tiles for part in parts)]),
        grains_at,
        [text for part in parts for text in part.warnings],
        max((part.deviation for part in parts), default=0.0),
    )
    if as_one_grain:
        return whole
    pairs = [part.contacts.grains + first for part, first in zip(parts, firsts, strict=True)]
    radii = np.concatenate([part.contacts.radii for part in parts])
    tags = np.concatenate([part.tags for part in parts])
    return whole._replace(tags=tags, contacts=Contacts(np.vstack(pairs), radii))


def with_images(near: Callable[[Box], Tiled], bounds: Box, view: View) -> Tiled:
    """A shape of one grain within some bounds, and its images; `near` tiles it in a region."""
    if view.cell is None:
        return near(view.region)
    require_like_size(bounds.upper - bounds.lower, view.cell)

    def image(shift: NDArray) -> Tiled:
        own = near(Box(view.region.lower - shift, view.region.upper - shift))
        return own._replace(
            tiles=own.tiles + shift,
            grains_at=lambda probes: own.grains_at(probes._replace(points=probes.points - shift)),
        )

    steps = view.cell.images(bounds.lower[None], bounds.upper[None], view.region)[1]
    images = [image(shift) for shift in steps * view.cell.period]
    return united(images, len(bounds.lower), as_one_grain=True)
