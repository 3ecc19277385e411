"""The background, cut by a body: the interface's patches, and what is left of each cell."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TypeVar

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError, SharpMethodError
from fdal_dolfinx.geometry.boxes import to_overlapping_ranks
from fdal_dolfinx.geometry.cut.cutter import Cutter
from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.in_boxes import BoxCutter
from fdal_dolfinx.geometry.cut.in_simplices import SimplexCutter
from fdal_dolfinx.geometry.cut.joins import Sorted, flat_gap, sort_tiles
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.cut.tiles import Tiles, bulges, degree_needed, parts_needed
from fdal_dolfinx.geometry.facets import Facets
from fdal_dolfinx.geometry.overlap import place
from fdal_dolfinx.geometry.surfaces import Surface
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import inner_basis, inner_weights
from fdal_dolfinx.meshes.cells import AffineCells, is_simplex, points_of
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.parallel import Exchange, bounds, first_row, global_min, global_sum
from fdal_dolfinx.support.records import joined, mapped, rows

_R = TypeVar("_R")

# The volumes may miss their sum by this share of the smallest cell that the body meets.
_CELL_SHARE = 0.05
# The share of a cell's width that may lie between two joined facets.
_WIDEST_GAP = 0.5


def cutter_for(mesh: Mesh, periodic: bool = False) -> Cutter:
    """The cutter that suits a background. Collective."""
    order = mesh.geometry.cmaps[0].degree
    if order == 1 and is_simplex(mesh):
        return SimplexCutter(mesh)
    if lines := find_grid(mesh, graded=True):
        return BoxCutter(mesh, lines, periodic)
    cells = f"{mesh.topology.cell_type.name} cells"
    kind = f"curved {cells}" if order > 1 else f"{cells} that are not the boxes of a grid"
    raise SharpMethodError(
        f"The sharp method cannot cut a background of {kind}",
        "Use straight triangles or tetrahedra, or a box of grid lines along the axes, uniform or "
        "graded, or method='dlm'.",
    )


@dataclass(frozen=True)
class Delivery:
    """Carries data of the body's facets to the ranks whose cells they may meet, and back."""

    count: int
    facets: NDArray
    exchange: Exchange

    def send(self, data: _R) -> _R:
        """From a row for each of this rank's facets to one for each facet that it has received."""
        return mapped(lambda array: self.exchange.send(array[self.facets]), data)

    def cells_behind(self, facets: Facets, received: Surface) -> Facets:
        """The cells behind the facets that have been received, where those now lie."""
        return dataclasses.replace(self.send(facets), origins=received.origins)

    def collect(self, values: NDArray) -> NDArray:
        """For each of this rank's facets, the sum of the receivers' values."""
        return np.bincount(self.facets, self.exchange.reply(values), self.count).astype(float)

    def on_any_rank(self, chosen: NDArray) -> NDArray:
        """From a mask of the received facets, those that any of their receivers chooses."""
        return self.send(self.collect(chosen.astype(float)) > 0)


@dataclass
class Cut:
    """One rank's part of a cut background."""

    delivery: Delivery
    interface: Patches
    boundary: Patches
    """The body's facets in the background's outer boundary."""
    joins: Patches
    """Where the body lies against itself: on the front facets, with the back ones as `cells`."""
    joined_shares: NDArray
    """How much of each facet that this rank has sent lies against another."""
    cells: NDArray
    """The cells that the interface meets, in ascending order. Each is a *row* of the cut, until
    `Pieces` gives it one for each of its pieces."""
    rows: NDArray
    """For each patch of the interface, its row."""
    maps: AffineCells
    weights: NDArray
    """For each row, a rule on `inner_nodes` for its part outside the body, in the units of
    the reference cell."""
    uncut: NDArray
    """Which owned cells lie wholly outside the body."""
    widths: NDArray
    """The size of the background's cells at each of the facets that this rank has sent."""
    is_curved: bool


def cut_background(cutter: Cutter, surface: Surface, degree: int, volume: float) -> Cut:
    """Cut the background, and check that it has lost just the body's volume. Collective.

    Args:
        cutter: The background's cutter.
        surface: This rank's facets of the body's surface.
        degree: The rules are exact for polynomials of this degree.
        volume: This rank's share of the body's volume, found without the cutter.
    """
    mesh, comm, dim = cutter.mesh, cutter.mesh.comm, cutter.mesh.geometry.dim
    library.prepare(comm)
    widths = cutter.widths(surface.positions(surface.centre)[:, :, 0])
    gaps = bulges(surface)
    parts = parts_needed(comm, dim, gaps, widths, cutter.allowed_gaps(widths, degree // 2))
    sent = Tiles.of(surface, max(parts, 1))
    delivery = _deliver(cutter, surface, sent, widths)
    received = delivery.send(surface)
    whole = sent if comm.size == 1 else Tiles.of(received, max(parts, 1))
    by_contact = sort_tiles(cutter, received, whole, delivery.on_any_rank)
    tiles = by_contact.tiles

    inside, in_boundary = cutter.split(tiles)
    if not cutter.periodic:
        _refuse_strays(cutter, delivery, sent, tiles, (inside, in_boundary))
    local_widths = delivery.send(widths)[tiles.facets]
    enough = degree_needed(comm, sent, parts, widths)

    def patches(fragments: Fragments) -> Patches:
        return Patches(received, tiles, fragments, local_widths[fragments.tiles], enough)

    is_joined = by_contact.against[inside.tiles] >= 0
    in_contact = rows(inside, is_joined)
    _refuse_wide_gaps(comm, rows(by_contact, in_contact.tiles), local_widths[in_contact.tiles])
    interface, boundary = patches(rows(inside, ~is_joined)), patches(in_boundary)
    closing = patches(joined([in_boundary, in_contact]))
    fronts = rows(in_contact, by_contact.is_front[in_contact.tiles])
    fronts.cells = by_contact.against[fronts.tiles]
    shared = np.bincount(tiles.facets[in_contact.tiles], in_contact.areas(tiles), len(received))
    cells, of_patches = np.unique(interface.cells, return_inverse=True)
    cover = cutter.cover(interface, closing, cells, degree, sent)
    uncut = ~cover.covered
    # Joined facets lie in the body, even if a cell's lamp shines in the gap between them.
    sizeable = in_contact.areas(tiles) > 1e-3 * local_widths[in_contact.tiles] ** (dim - 1)
    uncut[np.append(cells, in_contact.cells[sizeable])] = False
    cut = Cut(
        delivery=delivery,
        interface=interface,
        boundary=boundary,
        joins=patches(fronts),
        joined_shares=delivery.collect(shared.astype(float)) / np.bincount(sent.facets, sent.sizes),
        cells=cells,
        rows=of_patches,
        maps=AffineCells.of(mesh, cells),
        weights=inner_weights(mesh.basix_cell(), degree) - cover.moments,
        uncut=uncut,
        widths=widths,
        is_curved=parts > 0,
    )
    cut.weights -= shell_moments(cut, mesh.basix_cell(), degree)
    leeway = float(in_contact.areas(tiles) @ by_contact.gaps[in_contact.tiles])
    if parts and dim == 3:
        # The shell's volume is exact in 2D. In 3D it lacks a term in the cube of each tile's gap.
        leeway += np.sum((gaps[sent.facets] / parts**2) ** 3)
    # Tiles are nudged, their least fragments are dropped, and those near the boundary lie in it.
    area, closed = (p.fragments.areas(tiles).sum() for p in (interface, closing))
    leeway += area * (4 * cutter.nudge + 1e-9 * cutter.extent) + closed * cutter.touching
    _check_volume(cutter, cut, volume, leeway)
    return cut


def _deliver(cutter: Cutter, surface: Surface, tiles: Tiles, widths: NDArray) -> Delivery:
    """Each rank also gets the facets that may be joined to those in its cells."""
    margin = (4 * cutter.touching + flat_gap(cutter) + _WIDEST_GAP * widths)[:, None]
    lower, upper = tiles.facet_bounds(len(surface))
    region = points_of(cutter.mesh)
    messages = to_overlapping_ranks(cutter.mesh.comm, region, lower - margin, upper + margin)
    return Delivery(len(surface), *messages)


def _refuse_wide_gaps(comm: MPI.Comm, joined: Sorted, widths: NDArray) -> None:
    """A cell that fits between two joined facets would be left without any interface."""
    found = np.column_stack([joined.gaps, widths, joined.tiles.corners[:, :, 0]])
    if (row := first_row(comm, found[joined.gaps > _WIDEST_GAP * widths])) is not None:
        gap, width, *point = row
        raise SharpMethodError(
            f"Parts of the body touch on a curved surface near {place(np.array(point))}, but their "
            f"facets lie up to {gap:.2g} apart, where the background's cells are {width:.2g} wide",
            "Mesh that surface more finely or with curved cells, or mesh the parts together "
            "(Gmsh: BooleanFragments).",
        )


def _refuse_strays(
    cutter: Cutter,
    delivery: Delivery,
    sent: Tiles,
    received: Tiles,
    both: tuple[Fragments, Fragments],
) -> None:
    """Every facet must have been found again in the cells of all ranks."""
    comm, count = cutter.mesh.comm, int(received.facets.max(initial=-1)) + 1
    found = sum(np.bincount(received.facets[p.tiles], p.areas(received), count) for p in both)
    found = delivery.collect(np.asarray(found, float))
    areas = np.bincount(sent.facets, sent.sizes, delivery.count)
    lengths = np.zeros(delivery.count)
    np.maximum.at(lengths, sent.facets, sent.lengths)
    slack = 16 * cutter.touching * lengths ** (len(cutter.lower) - 2)
    lost = found < areas * (1 - 1e-6) - slack
    if comm.allreduce(int(lost.sum())):
        strays = sent.corners[lost[sent.facets]].mT.reshape(-1, len(cutter.lower))
        lower, upper = (", ".join(f"{v:.6g}" for v in corner) for corner in bounds(comm, strays))
        raise InputError(
            f"The body leaves the background, between ({lower}) and ({upper}). Enlarge the "
            "background, move the body, or check that both use the same unit of length."
        )


def _check_volume(cutter: Cutter, cut: Cut, volume: float, leeway: float) -> None:
    """The uncut cells, the cut cells' rules and the body must fill the background.

    The uncut cells stand on both sides of that sum, so they are left out with their rounding.
    """
    comm = cutter.mesh.comm
    cells = cutter.volumes(np.flatnonzero(~cut.uncut))
    removed = cells.sum() - cut.weights.sum(axis=1) @ cut.maps.scales
    removed, volume, leeway = global_sum(comm, np.array([removed, volume, leeway]))
    least_cell = np.nan_to_num(global_min(comm, cells), posinf=0)
    if not abs(removed - volume) <= leeway + _CELL_SHARE * least_cell:
        raise InputError(
            f"The volumes do not add up: the body's cells hold {volume:.9g}, but its surface takes "
            f"{removed:.9g} out of the background. Check the body's mesh for cells that are folded "
            "over or lie on one another, and mesh it again. If it is sound, the cut is at fault: "
            "change the background's number of cells, and please report the case."
        )


def shell_moments(
    cut: Cut, shape: basix.CellType, degree: int, among: NDArray | slice = slice(None)
) -> NDArray:
    """By row, a rule for the thin shell between the true facets and the tiles of some patches."""
    if not cut.is_curved:
        return np.zeros_like(cut.weights)
    basis = inner_basis(shape, degree)
    quadrature = cut.interface.quadrature(degree + basis.dim, cut.rows, cut.maps, among)
    moments = np.zeros((len(cut.cells), *[degree + 1] * basis.dim))
    surface = cut.interface.surface.for_kernel()
    library.call("shell_moments", quadrature, surface, moments.shape[1:], moments)
    needed = moments[:, *basis.monomials.powers.T]
    return needed @ basis.in_monomials.T / cut.maps.scales[:, None]
