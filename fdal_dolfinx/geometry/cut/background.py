"""The background, cut by a body: the interface's patches, and what is left of each cell."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError, SharpMethodError
from fdal_dolfinx.geometry.boxes import to_overlapping_ranks
from fdal_dolfinx.geometry.cut.cutter import Cutter
from fdal_dolfinx.geometry.cut.fragments import Fragments
from fdal_dolfinx.geometry.cut.in_boxes import BoxCutter
from fdal_dolfinx.geometry.cut.in_simplices import SimplexCutter
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.cut.tiles import Tiles, bulges, degree_needed, parts_needed
from fdal_dolfinx.geometry.facets import Facets
from fdal_dolfinx.geometry.surfaces import Surface
from fdal_dolfinx.kernels import library
from fdal_dolfinx.meshes.basis import inner_basis, inner_weights
from fdal_dolfinx.meshes.cells import AffineCells, is_simplex, points_of
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.support.parallel import Exchange, bounds, global_min, global_sum
from fdal_dolfinx.support.records import joined, mapped, rows

_R = TypeVar("_R")

# The volumes may miss their sum by this share of the smallest cell that the body meets.
_CELL_SHARE = 0.05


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


@dataclass
class Cut:
    """One rank's part of a cut background."""

    delivery: Delivery
    interface: Patches
    boundary: Patches
    """The body's facets in the background's outer boundary."""
    cells: NDArray
    """The cells that the interface meets, in ascending order."""
    maps: AffineCells
    weights: NDArray
    """For each cut cell, a rule on `inner_nodes` for its part outside the body, in the units of
    the reference cell."""
    uncut: NDArray
    """Which owned cells lie wholly outside the body."""
    widths: NDArray
    """The size of the background's cells at each of the facets that this rank has sent."""

    @property
    def rows(self) -> NDArray:
        """For each patch of the interface, its place among the cut cells."""
        return np.searchsorted(self.cells, self.interface.cells)


def cut_background(
    cutter: Cutter, surface: Surface, degree: int, volume: float, leeway: float = 0.0
) -> Cut:
    """Cut the background, and check that it has lost just the body's volume. Collective.

    Args:
        cutter: The background's cutter.
        surface: This rank's facets of the body's surface.
        degree: The rules are exact for polynomials of this degree.
        volume: This rank's share of the body's volume, found without the cutter.
        leeway: This rank's share of the volume that the facets leave undecided.
    """
    mesh, comm, dim = cutter.mesh, cutter.mesh.comm, cutter.mesh.geometry.dim
    library.prepare(comm)
    widths = cutter.widths(surface.positions(surface.centre)[:, :, 0])
    gaps = bulges(surface)
    parts = parts_needed(comm, dim, gaps, widths, cutter.allowed_gaps(widths, degree // 2))
    sent = Tiles.of(surface, max(parts, 1))
    delivery = _deliver(cutter, len(surface), sent)
    received = delivery.send(surface)
    tiles = sent if comm.size == 1 else Tiles.of(received, max(parts, 1))

    inside, in_boundary = cutter.split(tiles)
    if not cutter.periodic:
        _refuse_strays(cutter, delivery, sent, tiles, (inside, in_boundary))
    local_widths = delivery.send(widths)[tiles.facets]
    enough = degree_needed(comm, sent, parts, widths)

    def patches(fragments: Fragments) -> Patches:
        return Patches(received, tiles, fragments, local_widths[fragments.tiles], enough)

    is_joined = received.joined[tiles.facets[inside.tiles]]
    interface, boundary = patches(rows(inside, ~is_joined)), patches(in_boundary)
    closing = patches(joined([in_boundary, rows(inside, is_joined)]))
    cells = np.unique(interface.cells)
    cover = cutter.cover(interface, closing, cells, degree, sent)
    uncut = ~cover.covered
    uncut[cells] = False
    weights = inner_weights(mesh.basix_cell(), degree) - cover.moments
    cut = Cut(
        delivery, interface, boundary, cells, AffineCells.of(mesh, cells), weights, uncut, widths
    )
    if parts:
        _follow_curved_facets(mesh, cut, degree)
    if parts and dim == 3:
        # The shell's volume is exact in 2D. In 3D it lacks a term in the cube of each tile's gap.
        leeway += np.sum((gaps[sent.facets] / parts**2) ** 3)
    # Tiles are nudged, their least fragments are dropped, and those near the boundary lie in it.
    area, closed = (p.fragments.areas(tiles).sum() for p in (interface, closing))
    leeway += area * (4 * cutter.nudge + 1e-9 * cutter.extent) + closed * cutter.touching
    _check_volume(cutter, cut, volume, leeway)
    return cut


def _deliver(cutter: Cutter, count: int, tiles: Tiles) -> Delivery:
    margin = 4 * cutter.touching
    firsts = np.searchsorted(tiles.facets, np.arange(count))
    least, most = tiles.bounds
    lower = np.minimum.reduceat(least, firsts) - margin
    upper = np.maximum.reduceat(most, firsts) + margin
    region = points_of(cutter.mesh)
    return Delivery(count, *to_overlapping_ranks(cutter.mesh.comm, region, lower, upper))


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


def _follow_curved_facets(mesh: Mesh, cut: Cut, degree: int) -> None:
    """Take the thin shell between the tiles and the true facets out of the cells' rules."""
    basis = inner_basis(mesh.basix_cell(), degree)
    quadrature = cut.interface.quadrature(degree + mesh.geometry.dim, cut.rows, cut.maps)
    moments = np.zeros((len(cut.cells), *[degree + 1] * mesh.geometry.dim))
    library.call(
        "shell_moments", quadrature, cut.interface.surface.for_kernel(), moments.shape[1:], moments
    )
    needed = moments[:, *basis.monomials.powers.T]
    cut.weights -= needed @ basis.in_monomials.T / cut.maps.scales[:, None]
