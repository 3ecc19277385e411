"""Warns of results that FD-DLM cannot give, however well its system is solved."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.assembly.vectors import owned_points
from fdal_dolfinx.geometry.locate import Locator
from fdal_dolfinx.geometry.search import least_of_each
from fdal_dolfinx.meshes.borders import marked_on_any_rank, summed_over_ranks, to_owners
from fdal_dolfinx.meshes.cells import CellMaps, determinant
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.methods.dlm.gaps import (
    Gap,
    Layout,
    cells_on_held_side,
    gap_between_bodies,
    gap_to_held_side,
)
from fdal_dolfinx.support.linalg import times
from fdal_dolfinx.support.parallel import global_max, global_sum

# From this jump, closing a gap changes the field by much.
_STIFF = 20.0
# Pairs of a jump and the mesh ratio below which the gradient in a disk is off by about a quarter
# or more, in the root mean square.
_NOISY = ((5.0, 0.3), (20.0, 0.65), (500.0, 0.75), (1e4, 0.85))
# Above this mesh ratio the background can slip between a held side and the body's nodes.
_COARSE_AT_SIDE = 1.05
# A few small cells in a body do no harm.
_SHARE_OF_CELLS = 0.05
# The metric of a simplex that is not stretched still shortens some directions by this factor.
_SIMPLEX_DISTORTION = 1.7
_SHARP = 'use method="sharp" (--method sharp)'


def accuracy_warnings(layout: Layout, jumps: NDArray, mesh_ratios: NDArray) -> list[str]:
    """What is wrong with these meshes for these materials; the same on every rank.

    Args:
        layout: How the body lies in the background.
        jumps: β₂/β for each body.
        mesh_ratios: For each owned body cell, its size over the background's.
    """
    # A jump that was given as just the limit must not depend on rounding.
    jumps = jumps * (1 + 1e-9)
    texts, stiff = [], jumps >= _STIFF
    if stiff.any() and (gap := gap_between_bodies(layout, stiff)):
        texts.append(_gap_text("Two stiff bodies are less than a background cell apart", gap))
    if stiff.any() and (gap := gap_to_held_side(layout, stiff)):
        finding = "A stiff body is less than a background cell from a side with a given value"
        texts.append(_gap_text(finding, gap))
    if stiff.any():
        ratio = global_max(
            layout.forms.comm, mesh_ratios[cells_on_held_side(layout) & stiff[layout.labels]]
        )
        if ratio > _COARSE_AT_SIDE:
            texts.append(
                f"A stiff body lies against a held side, with cells {ratio:.2g} times as "
                "large as the background's. FD-DLM then holds it only loosely, so the heat or the "
                f"force through it may be far too small. Refine the body there, or {_SHARP}."
            )
    return texts + _noise_warnings(layout, jumps, mesh_ratios)


def _gap_text(finding: str, gap: Gap) -> str:
    place = ", ".join(f"{coordinate:.4g}" for coordinate in gap.place)
    return (
        f"{finding}, near ({place}). FD-DLM closes such a gap, so the heat or the force that "
        "crosses it may be far too large. Refine both meshes until the gap is two background "
        f"cells wide, or {_SHARP}."
    )


def _noise_warnings(layout: Layout, jumps: NDArray, mesh_ratios: NDArray) -> list[str]:
    limits = np.max([np.where(jumps >= jump, ratio, 0) for jump, ratio in _NOISY], axis=0)
    if not limits.any():
        return []
    labels, comm = layout.labels, layout.forms.comm
    ratios = np.minimum(mesh_ratios, _ratios_in_stretched_cells(layout))
    fine = ratios < limits[labels]
    sums = [np.bincount(labels, w, len(jumps)).astype(float) for w in (None, fine, fine * ratios)]
    cells, fine_cells, total = global_sum(comm, np.array(sums))
    noisy = fine_cells > _SHARE_OF_CELLS * cells
    if not noisy.any():
        return []
    return [
        f"A stiff body (jump about {jumps[noisy].max():.3g}) has cells only "
        f"{total[noisy].sum() / fine_cells[noisy].sum():.2g} times as large as the background's, "
        "so with FD-DLM the gradient, flux or stress in it is mostly noise. Make the background's "
        f"cells no larger than the body's in any direction, or {_SHARP}."
    ]


def _ratios_in_stretched_cells(layout: Layout) -> NDArray | float:
    """The mesh ratio where it is least; the plain one is taken where the background is finest."""
    if layout.grid and layout.grid.spacing.max() < 1.01 * layout.grid.spacing.min():
        return np.inf
    maps = CellMaps(layout.forms.body_space.mesh)
    centres, jacobians = maps.push_forward(np.arange(len(maps.nodes)), maps.midpoint)
    metrics = layout.locator.metrics(centres[:, 0])
    found = metrics.any(axis=(1, 2))
    gradients = np.linalg.inv(metrics[found] @ jacobians[found, 0])
    ratios = np.full(len(found), np.inf)
    ratios[found] = 1 / np.linalg.norm(gradients, axis=2).max(axis=1)
    distorted = maps.simplex + (layout.locator.simplex and not layout.grid)
    return ratios * _SIMPLEX_DISTORTION**distorted


def material_jumps(
    space: fem.FunctionSpace,
    bodies: Bodies,
    locator: Locator,
    interpolation: PETSc.Mat,
    background_diagonal: NDArray,
    body_diagonal: NDArray,
) -> NDArray:
    """β₂/β where each body is stiffest; for a tensor or an elastic material, a mean. Collective.

    A diagonal entry of a stiffness matrix, over that of the Laplacian, is the material around its
    node: the size and the shape of the cells cancel. The Laplacian is needed at a few nodes only.

    Args:
        space: The body's space.
        bodies: Its connected parts.
        locator: Samples the background's space.
        interpolation: Evaluates a background function at the body's nodes.
        background_diagonal: The diagonal of A before any Dirichlet condition.
        body_diagonal: The diagonal of A₂.
    """
    reach = times(interpolation, np.ones(len(background_diagonal)))
    under = times(interpolation, background_diagonal)
    rough = np.divide(body_diagonal * reach, under, out=np.zeros(len(under)), where=under > 0)
    rough = rough.reshape(-1, space.dofmap.index_map_bs).max(axis=1)
    stiffest = least_of_each(bodies.labels[: len(rough)], -rough)

    samples = locator.sample(owned_points(space)[stiffest])
    nearest = samples.nodes[np.arange(len(stiffest)), samples.values.argmax(axis=1)]
    exchange, asked = to_owners(locator.space.dofmap.index_map, nearest)
    outer = exchange.reply(_material_at(locator.space, background_diagonal, asked))
    added = _material_at(space, body_diagonal, stiffest)
    jumps = np.full(bodies.total, -np.inf)
    ratios = np.divide(added, outer, out=np.zeros(len(outer)), where=outer > 0)
    jumps[bodies.labels[stiffest]] = 1 + ratios
    locator.comm.Allreduce(MPI.IN_PLACE, jumps, MPI.MAX)
    return jumps


def _material_at(space: fem.FunctionSpace, diagonal: NDArray, nodes: NDArray) -> NDArray:
    """The diagonal over the Laplacian's at some owned nodes. Collective."""
    maps, element = CellMaps(space.mesh), space.element.basix_element
    wanted = marked_on_any_rank(space.dofmap.index_map, nodes)
    dofs = space.dofmap.list[: len(maps.nodes)]
    cells = np.unique(np.flatnonzero(wanted[dofs]) // dofs.shape[1])

    degree = 2 * element.embedded_superdegree
    points, weights = basix.make_quadrature(space.mesh.basix_cell(), degree)
    jacobians = maps.push_forward(cells, points)[1]
    slopes = element.tabulate(1, points)[1:, :, :, 0].transpose(1, 2, 0) @ np.linalg.inv(jacobians)
    volumes = np.abs(determinant(jacobians)) * weights
    local = np.einsum("cq,cqni,cqni->cn", volumes, slopes, slopes)
    laplacian = summed_over_ranks(space.dofmap.index_map, dofs[cells], local[..., None])
    entries = diagonal.reshape(-1, space.dofmap.index_map_bs)[nodes]
    return entries.mean(axis=1) / laplacian[nodes, 0]
