"""The background, cut by shapes: the pieces of its cells, and what lies between and beside them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.cut.pieces import Exposed
from fdal_dolfinx.geometry.facets import exterior_facets, reference_facets
from fdal_dolfinx.geometry.locate import Finder
from fdal_dolfinx.geometry.overlap import place
from fdal_dolfinx.geometry.shapes.balls import Balls
from fdal_dolfinx.geometry.shapes.base import (
    OUTSIDE,
    Box,
    Probes,
    Shape,
    Tiled,
    View,
    tags_of,
    united,
)
from fdal_dolfinx.geometry.shapes.partition import Forest, Walls
from fdal_dolfinx.geometry.shapes.patches import FlatPatches
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import inner_weights
from fdal_dolfinx.meshes.cells import AffineCells, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.components import components
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.parallel import Exchange, bounds, fail_together, first_row, low_percentile
from fdal_dolfinx.support.records import hashed, joined, rows

DIVIDED = -2
"""The label of a cell that has several pieces."""
# The shapes see the cells shrunk by this share, about a point on no likely grid plane. So a face
# that was drawn on a cell's side lies in one of the two cells, and one on the boundary beyond it.
_SHRINK = 5e-8
_FIXED_POINT = np.sqrt([0.2, 0.3, 0.35]) * np.pi / 3
# In the reference cell: a piece with less surface is dropped, and a wall with less is no witness.
_DUST, _LEAST_WITNESS = 1e-9, 1e-12
# Two cells must agree on what lies in any wall between them that is this large.
_UNDOUBTED = 1e-4
_LEAVES_AT_ONCE = 50_000


@dataclass
class ShapePieces:
    """Connected parts of cells, each in one material, in the order of the cells."""

    cells: NDArray
    labels: NDArray
    """The place of the piece's tag among `ShapeCut.tags`, or `OUTSIDE`."""
    grains: NDArray
    """In this rank's own count."""
    weights: NDArray
    """A rule on `inner_nodes`, in the units of the reference cell."""
    inner_points: NDArray
    """A reference point that lies in the piece."""


@dataclass
class Links:
    """Pieces, a side of the cell of each, and what continues the piece beyond that side."""

    pieces: NDArray
    sides: NDArray
    beyond: NDArray
    """A piece in the count of all ranks, or -1 for a whole cell."""
    steps: NDArray
    """The periods that lead from that side to where it is."""


@dataclass
class _Witnesses:
    """Points on the sides of pieces, in the reference cell, and the areas that they stand for."""

    pieces: NDArray
    sides: NDArray
    points: NDArray
    areas: NDArray


class ShapeCut:
    """One rank's part of a background that shapes cut."""

    def __init__(
        self, mesh: Mesh, shapes: Sequence[Shape], degree: int, cell: PeriodicCell | None
    ) -> None:
        """For elements of this degree; in a periodic cell, images cut too. Collective."""
        self.mesh, self.shapes, self.degree, self.cell = mesh, shapes, degree, cell
        comm, count = mesh.comm, len(owned_cell_nodes(mesh))
        library.prepare(comm)
        self.maps = AffineCells.of(mesh, np.arange(count))
        self.sides = reference_facets(mesh.basix_cell())
        self.exterior = np.zeros((count, len(self.sides.axes)), bool)
        """Which sides of the cells lie in the outer boundary."""
        if not cell:
            self.exterior[tuple(exterior_facets(mesh).T)] = True
        self.labels = np.full(count, OUTSIDE)
        """Of the cells: as those of pieces, or `DIVIDED`."""
        domain = Box(*bounds(comm, points_of(mesh)))
        self.width = _typical_width(mesh, self.maps, domain)
        self.warnings: list[str] = []
        self.deviation = 0.0
        """That of `Tiled`."""
        with fail_together(comm):
            self.tags = tags_of(shapes)
            self._state = self._current_state()
            witnesses = self._divide(domain)
        self.warnings = list(dict.fromkeys(itertools.chain(*comm.allgather(self.warnings))))[:1]
        self.deviation = max(comm.allgather(self.deviation))
        self.first_piece = sum(comm.allgather(len(self.pieces.cells))[: comm.rank])
        self.links = self._follow(witnesses)

    def is_stale(self) -> bool:
        """Whether the shapes or the background have moved since. Collective."""
        with fail_together(self.mesh.comm):
            same = all(map(np.array_equal, self._state, self._current_state()))
        return bool(self.mesh.comm.allreduce(int(not same)))

    @cached_property
    def finder(self) -> Finder:
        """Finds points in the background. Collective."""
        return Finder(self.mesh, find_grid(self.mesh))

    def pieces_at(self, cells: NDArray, reference: NDArray) -> NDArray:
        """The piece at a point in each of some cells; -1 in a whole cell."""
        return self._leaf_pieces[self._forest.leaves_at(cells, reference)]

    def neck_radii(self, patches: FlatPatches) -> NDArray:
        """For some patches, the radius of the narrow neck that each lies in, or else infinity."""
        grains, (pairs, radii) = self.pieces.grains, self.contacts
        keys = np.append(
            hashed(*pairs.T), hashed(grains[patches.backs], grains[patches.facet_numbers])
        )
        distinct, places = np.unique(keys, return_inverse=True)
        known = np.full(len(distinct), np.inf)
        known[places[: len(radii)]] = np.where(radii > 0, radii, np.inf)
        return known[places[len(radii) :]]

    def walls_of(self, cells: NDArray) -> tuple[Walls, NDArray]:
        """Those of the leaves of some cells, and the piece of each leaf."""
        return self._forest.walls(cells), self._leaf_pieces[self._forest.leaves_of(cells)[1]]

    def _current_state(self) -> list[NDArray]:
        points = points_of(self.mesh)
        return [points.copy(), *(array for shape in self.shapes for array in shape.state(points))]

    def _tiled(self, view: View) -> Tiled:
        shapes: list[Shape] = []
        for shape in self.shapes:
            if shapes and isinstance(shape, Balls) and isinstance(shapes[-1], Balls):
                shapes[-1] = Balls.joined([shapes[-1], shape])
            else:
                shapes.append(shape)
        place_of = {tag: place for place, tag in enumerate(self.tags)}
        parts = []
        for shape in shapes:
            places, own = np.array([place_of[tag] for tag in shape.distinct_tags]), shape.near(view)
            parts.append(own._replace(tags=places[own.tags]))
        return united(parts, len(view.domain.lower))

    def _divide(self, domain: Box) -> _Witnesses:
        lengths, shape = domain.upper - domain.lower, self.mesh.basix_cell()
        centre = domain.lower + _FIXED_POINT[: len(lengths)] * lengths
        # Opposite faces of a periodic cell must see the same, so it is only shifted.
        factor = 1 if self.cell else 1 - _SHRINK
        moves = _SHRINK * (centre - (domain.lower if self.cell else self.maps.origin))
        seen = AffineCells(
            self.maps.origin + moves, factor * self.maps.jacobian, self.maps.inverse / factor
        )
        corners = seen.push_forward(basix.geometry(shape).T)
        boxes = Box(corners.min(axis=2), corners.max(axis=2))
        region = (
            Box(boxes.lower.min(axis=0), boxes.upper.max(axis=0))
            if len(corners)
            else Box(centre, centre)
        )
        tiled = self._tiled(View(region, domain, self.width, self.degree, self.cell))
        self.warnings, self.deviation = list(tiled.warnings), tiled.deviation
        self.contacts = tiled.contacts
        self._forest = forest = Forest(shape, seen, boxes, tiled.tiles)
        self._leaf_pieces = np.full(forest.first_leaves[-1], -1, np.int32)

        whole = np.flatnonzero(np.diff(forest.starts) == 0)
        middles = corners[whole].mean(axis=2)
        probes = Probes(middles, seen.widths[whole] / 8, np.arange(len(whole)), boxes.chosen(whole))
        self.labels[whole] = np.append(tiled.tags, OUTSIDE)[tiled.grains_at(probes)]

        crossed, found, first = np.flatnonzero(np.diff(forest.starts)), [], 0
        turns = np.flatnonzero(np.diff(forest.starts[crossed] // _LEAVES_AT_ONCE)) + 1
        for cells in np.split(crossed, turns):
            batch = _Batch(
                self, forest, cells, tiled, rows(seen, cells), boxes.chosen(cells), first
            )
            self.labels[cells] = batch.cell_labels
            self._leaf_pieces[forest.leaves_of(cells)[1]] = np.where(
                batch.of_leaves < 0, -1, first + batch.of_leaves
            )
            found.append((batch.pieces, batch.patches(), batch.exposed(), batch.witnesses()))
            first += len(batch.pieces.cells)
        pieces, patches, exposed, witnesses = zip(*found, strict=True)
        self.pieces: ShapePieces = joined(pieces)
        self.patches = FlatPatches.joined(patches)
        """Between two pieces of a cell. The front is the one of the later grain."""
        self.exposed = Exposed(*map(np.concatenate, zip(*exposed, strict=True)))
        """What the pieces have of the outer boundary."""
        return joined(witnesses)

    def _follow(self, witnesses: _Witnesses) -> Links:
        """Ask the cell beyond each witness what it has there. Collective."""
        comm, count = self.mesh.comm, len(self.sides.axes)
        cells, labels = self.pieces.cells[witnesses.pieces], self.pieces.labels[witnesses.pieces]
        faces, face = np.unique(cells * count + witnesses.sides, return_inverse=True)
        vertices = basix.geometry(self.mesh.basix_cell())
        centres = vertices[basix.topology(self.mesh.basix_cell())[-2]].mean(axis=1)
        outside = (centres + 1e-4 * (centres - vertices.mean(axis=0)))[faces % count]
        beyond = rows(self.maps, faces // count).push_forward(outside[..., None])[..., 0]
        steps = self.cell.steps_into(beyond) if self.cell else np.zeros(beyond.shape, np.int64)
        shifts = steps * (self.cell.period if self.cell else 0)
        found = self.finder.ask(
            beyond + shifts, lambda at, _: np.column_stack([0 * at + comm.rank, at])
        )
        ranks, neighbours = found.astype(np.int64)[face].T

        points = rows(self.maps, cells).push_forward(witnesses.points[..., None])[..., 0]
        exchange = Exchange(comm, ranks)
        asked, at = exchange.send(neighbours), exchange.send(points + shifts[face])
        met = self.pieces_at(asked, rows(self.maps, asked).pull_back(at[..., None])[..., 0])
        theirs = np.where(met < 0, self.labels[asked], np.append(self.pieces.labels, 0)[met])
        agreed = exchange.reply(theirs) == labels
        if (point := first_row(comm, points[~agreed & (witnesses.areas > _UNDOUBTED)])) is not None:
            raise InputError(
                f"The shape has no clear inside near {place(point)}: two cells disagree on it. "
                "Look for a large gap in its surface there, or change the number of cells."
            )
        numbers = exchange.reply(np.where(met < 0, -1, self.first_piece + met.astype(np.int64)))
        links = rows(Links(witnesses.pieces, witnesses.sides, numbers, steps[face]), agreed)
        return rows(links, np.unique(hashed(links.pieces, links.sides, links.beyond), True)[1])


def _typical_width(mesh: Mesh, maps: AffineCells, domain: Box) -> float:
    """That of the smaller cells, by their volumes; a simplex counts as the box around it."""
    unit = float((domain.upper - domain.lower).max()) / 64
    return unit * low_percentile(mesh.comm, maps.scales ** (1 / mesh.geometry.dim) / unit)


class _Batch:
    """Joins the leaves of some cells into pieces, which the results number from `first` on."""

    def __init__(
        self,
        cut: ShapeCut,
        forest: Forest,
        cells: NDArray,
        tiled: Tiled,
        seen: AffineCells,
        boxes: Box,
        first: int,
    ) -> None:
        self._cut, self._first, self._walls = cut, first, forest.walls(cells)
        walls, places, shape = self._walls, forest.leaves_of(cells)[0], cut.mesh.basix_cell()
        areas, centres, clearances = walls.centres(len(places))
        points = seen.origin[places] + np.einsum("lar,lr->la", seen.jacobian[places], centres)
        grains = tiled.grains_at(Probes(points, clearances * seen.widths[places], places, boxes))
        groups, main = self._connected(places, grains, areas * clearances)
        labels = np.append(tiled.tags, OUTSIDE)[grains]

        counts = np.bincount(places[main], minlength=len(cells))
        self.cell_labels = np.full(len(cells), DIVIDED)
        alone = counts[places[main]] == 1
        self.cell_labels[places[main[alone]]] = labels[main[alone]]
        self.of_leaves = np.where(alone, -1, np.cumsum(~alone) - 1)[groups]
        main = main[~alone]

        self._behind = self.of_leaves[walls.behind]
        self._on_sides = np.flatnonzero((walls.ahead < 0) & (self._behind >= 0))
        self._side_areas = np.linalg.norm(cut.sides.normals, axis=1) * basix.cell.volume(
            cut.sides.cell
        )
        weights = walls.rules(shape, 2 * cut.degree, self.of_leaves, centres[main])
        self.pieces = ShapePieces(
            cells[places[main]], labels[main], grains[main], weights, centres[main]
        )
        filled = np.bincount(places[main], weights.sum(axis=1), len(cells))[counts > 1]
        if not np.allclose(filled, inner_weights(shape, 0).sum(), rtol=1e-7):
            raise InputError(
                "The pieces of a cell do not add up to it. The cut is at fault: change the "
                "background's number of cells, and please report the case."
            )

    def _connected(
        self, places: NDArray, grains: NDArray, sizes: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Each leaf's group, and each group's largest leaf. Dust joins its cell's largest."""
        walls = self._walls
        same = (walls.ahead >= 0) & (grains[walls.behind] == grains[walls.ahead.clip(0)])
        count, groups = components(len(grains), walls.behind[same], walls.ahead[same])
        inner = ~same & (walls.ahead >= 0)
        surfaces = np.bincount(groups[walls.behind[~same]], walls.areas[~same], count)
        surfaces = surfaces + np.bincount(groups[walls.ahead[inner]], walls.areas[inner], count)
        largest = _greatest(places, sizes)
        is_dust = surfaces[groups] < _DUST
        groups = np.where(is_dust, groups[largest][places], groups)
        groups = np.unique(groups, return_inverse=True)[1]
        return groups, _greatest(groups, np.where(is_dust, -1, sizes))

    def patches(self) -> FlatPatches:
        walls, pieces = self._walls, self.pieces
        inner = np.flatnonzero((walls.ahead >= 0) & (self._behind >= 0))
        behind, ahead = self._behind[inner], self.of_leaves[walls.ahead[inner]]
        signs = np.sign(pieces.grains[behind] - pieces.grains[ahead])
        front, back = np.where(signs > 0, [behind, ahead], [ahead, behind])
        keys = front * len(pieces.cells) + back
        order = np.flatnonzero(signs)[np.argsort(keys[signs != 0], kind="stable")]
        wall, corners, areas = walls.simplices(inner[order])
        wall, corners, areas = order[wall[areas > 0]], corners[areas > 0], areas[areas > 0]

        maps = rows(self._cut.maps, pieces.cells[front[wall]])
        # Nanson's formula.
        vectors = np.einsum("tr,tra->ta", walls.normals[inner[wall]], maps.inverse)
        vectors *= (signs[wall] * areas * maps.scales)[:, None]
        starts = np.flatnonzero(np.diff(keys[wall], prepend=-1))
        return FlatPatches(
            corners=maps.push_forward(corners.mT),
            area=vectors,
            starts=starts,
            ends=np.append(starts, len(wall))[1:],
            facet_numbers=self._first + front[wall[starts]],
            backs=self._first + back[wall[starts]],
        )

    def exposed(self) -> Exposed:
        chosen = self._on_sides[self._is_exterior()]
        wall, corners, areas = self._walls.simplices(chosen)
        sides = ~self._walls.ahead[chosen[wall]]
        return Exposed(
            self._first + self._behind[chosen[wall]],
            sides,
            corners.mT,
            areas / self._side_areas[sides],
        )

    def witnesses(self) -> _Witnesses:
        """A piece's largest wall on a side; all of them where its like shares that side."""
        walls, pieces = self._walls, self.pieces
        chosen = self._on_sides[~self._is_exterior()]
        chosen = chosen[walls.areas[chosen] > _LEAST_WITNESS]
        piece, sides, count = self._behind[chosen], ~walls.ahead[chosen], len(self._side_areas)
        own = np.unique(piece * count + sides, return_inverse=True)[1]
        kinds = (pieces.cells[piece] * (len(self._cut.tags) + 1) + pieces.labels[piece] + 1) * count
        alike = np.unique(kinds + sides, return_inverse=True)[1]
        largest = _greatest(own, walls.areas[chosen])
        kept = np.bincount(alike[largest])[alike] > 1
        kept[largest] = True
        return rows(
            _Witnesses(self._first + piece, sides, walls.middles[chosen], walls.areas[chosen]), kept
        )

    def _is_exterior(self) -> NDArray:
        cells = self.pieces.cells[self._behind[self._on_sides]]
        return self._cut.exterior[cells, ~self._walls.ahead[self._on_sides]]


def _greatest(groups: NDArray, values: NDArray) -> NDArray:
    """For groups numbered without gaps, the place of the greatest value in each."""
    most = np.full(groups.max(initial=-1) + 1, -np.inf)
    np.maximum.at(most, groups, values)
    places, chosen = np.empty(len(most), np.int64), np.flatnonzero(values == most[groups])
    places[groups[chosen]] = chosen
    return places
