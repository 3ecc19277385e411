"""Makes closed shells of any triangles, and says what that took.

No triangle is moved or split. Gaps get more triangles, so that each edge is run through as often in
one direction as in the other. Every point then has a whole winding number, however shells cross.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.overlap import place
from fdal_dolfinx.geometry.shapes.winding import Winding
from fdal_dolfinx.meshes import triangles as surfaces
from fdal_dolfinx.meshes.triangles import areas_of, normals_of

# Far from the origin, rounding is still taken to be under this share of the surface's size.
_MOST_ROUNDING = 1e-4
# A surface whose gaps have over this share of its own area is a sheet, and not a solid.
_MOST_FILLED = 0.75
# An open edge may be joined to so many of the nearest others.
_NEIGHBOURS = 8
# The surface is probed at so many points, and each shell at up to so many more.
_SAMPLES, _SHELL_SAMPLES = 20_000, 100
# A cavity has material around this share of its area.
_SURROUNDED = 0.99


class Shells(NamedTuple):
    """Closed triangles, which face away from the material."""

    points: NDArray
    triangles: NDArray
    rounding: float
    """The length below which the coordinates mean nothing."""
    seams: NDArray
    """The triangles that lie on others, up to that."""
    notes: list[str]


def mended(corners: NDArray) -> Shells:
    """The shells of triangles that are given as (triangle, corner, axis)."""
    reach, size = np.abs(corners).max(), np.ptp(corners, axis=(0, 1)).max()
    rounding = min(surfaces.ROUNDING * reach, _MOST_ROUNDING * size)
    points, welded = surfaces.welded(corners, rounding / (reach or 1))
    if not len(welded):
        raise InputError("The surface encloses nothing: none of its triangles has an area.")
    given, is_turned = surfaces.oriented(points, surfaces.without_repeats(welded))
    notes = []
    if dropped := len(corners) - len(given):
        notes.append(f"Dropped {_counted(dropped, 'repeated or collapsed triangle')}.")
    if is_turned.any():
        notes.append(f"Turned {_counted(is_turned.sum(), 'triangle')} to match the neighbours.")

    open_edges, beside = _open_edges(given)
    fillers = _fillers(points, open_edges, normals_of(points[given[beside]]))
    if len(open_edges):
        share = areas_of(points[fillers]).sum() / (areas_of(points[given]).sum() or np.inf)
        gaps = f"{len(open_edges)} open edges, as at {place(points[open_edges[0]].mean(axis=0))}"
        if share > _MOST_FILLED:
            raise InputError(
                f"The surface encloses nothing: it is an open sheet with {gaps}. Closing it would "
                f"add {share:.0%} to its area. Give it a thickness, or export the whole solid."
            )
        notes.append(f"Closed gaps along {gaps}, which adds {100 * share:.2g}% to the area.")

    triangles = _without_sheets(points, np.vstack([given, fillers]), rounding, notes)
    triangles, seams = _facing_outward(points, triangles, rounding, notes)
    used, triangles = np.unique(triangles, return_inverse=True)
    return Shells(points[used], triangles.reshape(-1, 3), rounding, seams, notes)


def _counted(count: int | np.integer, noun: str) -> str:
    return f"{count} {noun}{'s' * bool(count != 1)}"


def _open_edges(triangles: NDArray) -> tuple[NDArray, NDArray]:
    """The edges that no opposite one cancels, and a triangle beside each."""
    edges, edge_of = surfaces.edges_of(triangles), surfaces.edge_numbers(triangles)
    directions = np.sign(edges[:, 1] - edges[:, 0])
    excess = np.bincount(edge_of, directions).astype(np.int64)
    along = np.flatnonzero(directions * excess[edge_of] > 0)
    numbers, first = np.unique(edge_of[along], return_index=True)
    chosen = np.repeat(along[first], np.abs(excess[numbers]))
    return edges[chosen], chosen // 3


def _fillers(points: NDArray, edges: NDArray, normals: NDArray) -> NDArray:
    """Triangles that close some open edges, beside which the surface has these normals.

    A quadrilateral between the edges a→b and c→d leaves a→d and c→b open. Where b is c, that cuts
    a corner off a hole; otherwise it bridges a crack. In each round, the pairs of edges that suit
    each other best are joined, until none is left.
    """
    fillers, rng = [np.empty((0, 3), np.int64)], np.random.default_rng(0)
    while len(edges):
        one, other = _candidates(points, edges)
        widths = _widths(points[edges[one]], points[edges[other]], normals[one], normals[other])
        # Chance decides between like widths, so that a round joins many pairs along a rim.
        order = np.argsort(np.log(widths) + rng.random(len(widths)))[: np.isfinite(widths).sum()]
        one, other, ranks = one[order], other[order], np.arange(len(order))
        best = np.full(len(edges), len(order))
        np.minimum.at(best, np.append(one, other), np.tile(ranks, 2))
        chosen = (best[one] == ranks) & (best[other] == ranks)
        one, other = one[chosen], other[chosen]

        (a, b), (c, d) = edges[one].T, edges[other].T
        fillers += [np.column_stack([b, a, d])[a != d], np.column_stack([d, c, b])[b != c]]
        edges = edges.copy()
        edges[one, 1], edges[other, 1] = d, b
        is_open = edges[:, 0] != edges[:, 1]
        edges, normals = edges[is_open], normals[is_open]
    return surfaces.without_collapsed(np.vstack(fillers))


def _candidates(points: NDArray, edges: NDArray) -> tuple[NDArray, NDArray]:
    """Pairs of an edge and one that starts at or near its end."""
    count = min(_NEIGHBOURS, len(edges))
    nearest = KDTree(points[edges[:, 0]]).query(points[edges[:, 1]], count)[1]
    # As many edges start at a point as end there.
    following = np.empty(len(edges), np.int64)
    following[np.argsort(edges[:, 1])] = np.argsort(edges[:, 0])
    return np.repeat(np.arange(len(edges)), count + 1), np.append(
        nearest, following[:, None], 1
    ).ravel()


def _widths(one: NDArray, other: NDArray, *normals: NDArray) -> NDArray:
    """For pairs of edges, the area that joins them by the length that it closes, if any."""
    (a, b), (c, d) = one.swapaxes(0, 1), other.swapaxes(0, 1)
    ab, cd, ad, cb = np.linalg.norm([b - a, d - c, d - a, b - c], axis=2)
    closed = (ab - ad) + (cd - cb)
    halves = np.array([np.cross(a - b, d - b), np.cross(c - d, b - d)])
    tiny = np.finfo(float).tiny
    areas = np.linalg.norm(halves, axis=2).sum(axis=0).clip(tiny)
    # A filler that folds back onto the surface would enclose nothing.
    cosines = np.min([(halves.sum(axis=0) * normal).sum(axis=1) for normal in normals], axis=0)
    areas /= 1.01 + cosines / areas
    helps = closed > 1e-12 * (ab + cd)
    return np.divide(areas, closed, out=np.full(len(areas), np.inf), where=helps).clip(tiny)


def _volumes(points: NDArray, triangles: NDArray, shell: NDArray) -> NDArray:
    """Those of the shells, negative where they face inward."""
    apexes = points[triangles[np.unique(shell, return_index=True)[1], 0]]
    corners = points[triangles] - apexes[shell, None]
    return np.bincount(shell, (surfaces.area_vectors(corners) * corners[:, 0]).sum(axis=1) / 3)


def _without_sheets(
    points: NDArray, triangles: NDArray, rounding: float, notes: list[str]
) -> NDArray:
    shell = surfaces.shells_of(triangles)
    areas = np.bincount(shell, areas_of(points[triangles]))
    is_flat = np.abs(_volumes(points, triangles, shell)) <= rounding * areas / 2
    if is_flat.all():
        raise InputError(
            "The surface encloses nothing: it is flat, or its two sides lie on each other. Give it "
            "a thickness."
        )
    if is_flat.any():
        notes.append(f"Left out {_counted(is_flat.sum(), 'sheet')} without thickness.")
    return triangles[~is_flat[shell]]


def _facing_outward(
    points: NDArray, triangles: NDArray, rounding: float, notes: list[str]
) -> tuple[NDArray, NDArray]:
    """The triangles, turned to face away from the material, and which of them lie in seams.

    A shell that lies within others, and faces the other way, is a cavity. The rest are solid.
    """
    shell, corners = surfaces.shells_of(triangles), points[triangles]
    sampled, on_surface = _samples(corners, shell)
    signs, own = np.sign(_volumes(points, triangles, shell)), shell[sampled]
    just_inside = on_surface - 4 * rounding * signs[own, None] * normals_of(corners[sampled])

    winding = Winding(points, triangles, rounding)
    numbers = winding.at(just_inside)[0] * signs[own]
    is_cavity = np.bincount(own, numbers <= 0) > _SURROUNDED * np.bincount(own)
    is_turned = (signs < 0) != is_cavity
    if is_turned.any():
        notes.append(f"Turned {_counted(is_turned.sum(), 'shell')} that had the inside out.")
    crossed = ~is_cavity[own] & (numbers != 1)
    # Beside a sharp edge, a sample may miss the inside of a sound shell.
    crossed &= (numbers != 0) | (is_turned.any() and not is_turned.all())
    if crossed.any():
        notes.append(
            f"Shells overlap or cross, as at {place(on_surface[crossed.argmax()])}. All that any "
            "of them encloses is solid; a cavity's triangles must face into it."
        )
    if len(seams := winding.at(on_surface)[1]):
        seams = np.union1d(seams, winding.at(corners.mean(axis=1))[1])
    return surfaces.turned(triangles, is_turned[shell]), seams


def _samples(corners: NDArray, shell: NDArray) -> tuple[NDArray, NDArray]:
    """Points that are spread evenly over each shell: the triangle of each, and its place."""
    areas, order = areas_of(corners), np.argsort(shell, kind="stable")
    totals = np.bincount(shell, areas)
    wanted = _SAMPLES * totals / totals.sum() + np.minimum(4 * np.bincount(shell), _SHELL_SAMPLES)
    ends = np.cumsum((areas * (wanted / totals)[shell])[order])
    sampled = order[np.searchsorted(ends, np.arange(0.5, ends[-1]))]
    weights = np.random.default_rng(0).dirichlet(np.ones(3), len(sampled))
    return sampled, np.einsum("pc,pca->pa", weights, corners[sampled])
