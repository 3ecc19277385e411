"""Compares two solutions on any meshes, and writes what that shows into the report."""

from __future__ import annotations

import math

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.errors import Locking
from fdal_dolfinx.geometry.points import evaluate
from fdal_dolfinx.geometry.shapes.body import ShapeBody, shape_of
from fdal_dolfinx.meshes.basis import basis_of, cofactors
from fdal_dolfinx.meshes.cells import geometry_element, is_simplex, owned_cell_nodes, points_of
from fdal_dolfinx.results.field import Located
from fdal_dolfinx.results.solution import Solution, with_materials
from fdal_dolfinx.support.parallel import bounds, global_sum

_FEWEST_POINTS = 20_000, 5_000
"""On the background, and on the body."""
# A peak or a total that two solves give within this share counts as converged.
_SETTLED = 0.05
# All totals may be zero, so a change must also reach this share of what the mean flux carries.
_FELT = 0.01
# Fluxes converge more slowly than u. Corners alone seldom make two solves differ by this much.
_ROUGH_FLUX = 0.2
# From here on the field is of little use, and the second solve may be as far from the truth.
_UNRELIABLE = 0.1
# Two fields that are closer differ by the solver's error alone, and so may totals of zero.
_EXACT = 1e-6


class Samples:
    """A solution at random points; a regular rule would meet the zeros of the error."""

    def __init__(self, solution: Solution) -> None:
        """Collective; the meshes must lie where they were solved."""
        meshes = solution.u.function_space.mesh, solution.u2.function_space.mesh
        self._comm = meshes[0].comm
        outer, inner = map(_random_rule, meshes, _FEWEST_POINTS)
        if shape := shape_of(meshes[1]):
            inner = _within_pieces(shape, inner[0])
        self._points, self._weights = map(np.concatenate, zip(outer, inner, strict=True))
        self._own = self._values(solution)
        # The body has points of its own, however small it is.
        self._weights[: len(outer[1])] *= ~self._own.in_body[: len(outer[1])]

    def distance_to(self, other: Solution) -> float:
        """The norm of the difference, over the norm of the other solution. Collective."""
        return self._distance(self._own, self._values(other))

    def compare_fluxes(self, coarse: Solution, fine: Solution) -> tuple[float, float]:
        """Their relative distance, and what the mean flux carries through a section. Collective."""
        before, after = (with_materials(s).fluxes(self._points, rims=False) for s in (coarse, fine))
        sizes = np.nan_to_num(np.linalg.norm(after.values, axis=(1, 2)))
        lower, upper = bounds(self._comm, self._points)
        typical_total = self._comm.allreduce(self._weights @ sizes) / (upper - lower).max()
        return self._distance(before, after), float(typical_total)

    def _distance(self, own: Located, theirs: Located) -> float:
        fields = own.values - theirs.values, theirs.values, own.values
        squares = np.array([(v**2).sum(axis=tuple(range(1, v.ndim))) for v in fields])
        # Between two versions of a surface, the fields are those of different materials.
        shared = (own.in_body == theirs.in_body) & np.isfinite(squares[0])
        integrals = squares[:, shared] @ self._weights[shared]
        difference, norm, own_norm = global_sum(self._comm, integrals)
        return math.sqrt(difference / (norm or own_norm or 1))

    def _values(self, solution: Solution) -> Located:
        field = with_materials(solution)
        found = field.values(self._points, rims=False)
        if field.solid is not None:
            return found
        # FD-DLM's answer is u, inside the body too.
        return found._replace(values=evaluate(solution.u, self._points).reshape(found.values.shape))


def _random_rule(mesh: Mesh, fewest: int) -> tuple[NDArray, NDArray]:
    """Points in each owned cell, and their weights."""
    dim, x = mesh.geometry.dim, points_of(mesh)[owned_cell_nodes(mesh)]
    each = math.ceil(fewest / mesh.topology.index_map(dim).size_global)
    reference = np.random.default_rng(mesh.comm.rank).random((len(x), dim, each))
    if is_simplex(mesh):
        reference = np.diff(np.sort(reference, axis=1), axis=1, prepend=0)
    jets = basis_of(geometry_element(mesh)).field_jets(x.mT, reference)
    weights = np.abs(cofactors(jets[:, 1:])[1]) * basix.cell.volume(mesh.basix_cell()) / each
    return jets[:, 0].mT.reshape(-1, dim), weights.ravel()


def _within_pieces(shape: ShapeBody, points: NDArray) -> tuple[NDArray, NDArray]:
    """Of such a rule on a shape's mesh, the points in the shape; each piece keeps at least one."""
    cells = np.arange(len(shape.hosts))
    maps, owners = shape.maps(cells), np.repeat(cells, len(points) // max(len(cells), 1))
    inside = shape.find(points)
    kept = (inside.cells == owners) & np.isfinite(inside.outside)
    middles = maps.push_forward(shape.inner_points[..., None])[..., 0]
    empty = np.flatnonzero(np.bincount(owners[kept], minlength=len(cells)) == 0)
    points, owners = np.vstack([points[kept], middles[empty]]), np.append(owners[kept], empty)
    volumes = shape.weights(cells).sum(axis=1) * maps.scales
    return points, (volumes / np.bincount(owners, minlength=len(cells)))[owners]


def record_estimate(
    solution: Solution,
    other: Solution,
    samples: Samples,
    *,
    mesh_error: float,
    facet_error: float,
    basis: str,
    other_is_finer: bool = True,
) -> None:
    """Record the two parts of the error, and compare peaks, fluxes and totals. Collective."""
    report, notes = solution.report, []
    if facet_error > mesh_error:
        notes.append(
            f"The body's facets limit the accuracy. If they stand for a curved surface, they cause "
            f"an error of about {facet_error:.1e}, and the cells' size one of {mesh_error:.1e}. "
            "Mesh the body more finely from its true shape, or with curved cells."
        )
    coarse, fine = (solution, other) if other_is_finer else (other, solution)
    if coarse.peak_stress and fine.peak_stress:
        before, after = coarse.peak_stress.von_mises, fine.peak_stress.von_mises
        settled = abs(after - before) <= _SETTLED * after
        locks = any(isinstance(text, Locking) for text in report["warnings"])
        report["peak_stress_converged"] = settled and not locks
        if not settled:
            notes.append(_unsettled(before, after))
    report["error_estimate"], report["facet_error"] = mesh_error + facet_error, facet_error
    report["estimate_basis"], report["notes"] = basis, notes
    if mesh_error + facet_error >= _UNRELIABLE:
        report["warnings"].append(_unreliable(mesh_error, facet_error))
    elif mesh_error > _EXACT:
        change, typical_total = samples.compare_fluxes(coarse, fine)
        report["warnings"] += _unsettled_totals(coarse, fine, typical_total)
        if change >= _ROUGH_FLUX:
            report["warnings"].append(
                f"The flux or stress has not converged: refining changes it by {change:.0%} in "
                "the mean square. The estimate is of u alone, which hardly feels an error inside "
                "a stiff part. Refine both meshes, or use the sharp method of degree 2."
            )


def _unsettled_totals(coarse: Solution, fine: Solution, typical_total: float) -> list[str]:
    """A warning of the side whose total changes most, if that matters beside the largest."""
    before, after = coarse.side_flux, fine.side_flux
    changes = {side: np.linalg.norm(after[side] - before[side]) for side in before if side in after}
    if not changes:
        return []
    side = max(changes, key=lambda name: float(changes[name]))
    largest = max(np.linalg.norm(total) for total in after.values())
    if changes[side] <= max(_SETTLED * largest, _FELT * typical_total):
        return []
    old, new = (np.array2string(np.array(t[side]), precision=3) for t in (before, after))
    return [
        f"side_flux[{side!r}] has not converged: refining takes it from {old} to {new}. Where two "
        "sides meet that hold u at different values, by a large h too, use only the sum of their "
        "totals. Otherwise refine the background, most of all where a body reaches a corner."
    ]


def _unreliable(mesh_error: float, facet_error: float) -> str:
    text = (
        f"The estimated error of u is {mesh_error + facet_error:.0%}, and the true one may be "
        "larger: do not rely on this solution."
    )
    if facet_error > mesh_error:
        return f"{text} Mesh the body more finely from its true shape, or with curved cells."
    return (
        f"{text} Refine both meshes until several cells span the thinnest part or gap, or let "
        "solve(tolerance=0.01) or --tolerance 0.01 do it. The sharp method of degree 2 needs the "
        "fewest cells."
    )


def _unsettled(coarse: float, fine: float) -> str:
    text = f"The peak stress has not converged: refining takes it from {coarse:.4g} to {fine:.4g}."
    if fine < coarse:
        return f"{text} Refine further before you rely on it."
    return (
        f"{text} At a sharp corner, or where a held side ends, it grows without bound: round the "
        "corner, or read the stress some way off. Elsewhere, refine further."
    )
