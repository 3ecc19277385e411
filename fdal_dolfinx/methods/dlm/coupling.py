"""The matrix C: the multiplier's basis against the background's, by quadrature in the body."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.forms.spaces import check_spaces
from fdal_dolfinx.geometry.locate import Locator, Samples, global_nodes, tabulate
from fdal_dolfinx.geometry.points import point_rows, sum_to_owners, to_petsc
from fdal_dolfinx.meshes.cells import CellMaps, determinant
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.methods.dlm.quadrature import RuleChoice, exact_degree, gauss_rule
from fdal_dolfinx.support.parallel import bounds, global_max

# Points that a rank handles at a time, which bounds the memory.
_BATCH = 200_000
_MOST_POINTS_IN_A_CELL = 20_000_000


def assemble_coupling(
    multiplier_space: FunctionSpace,
    background_space: FunctionSpace,
    quadrature_degree: int | None = None,
) -> PETSc.Mat:
    """Assemble C, the integrals over the body of multiplier times background basis functions.

    Args:
        multiplier_space: A space on the body; it gives the rows.
        background_space: A space on a mesh that covers the body; it gives the columns.
        quadrature_degree: The degree of the Gauss rule on every body cell. By default each cell
            gets a rule that puts a point in every background cell under it.

    Raises:
        InputError: If the body leaves the background or the spaces do not fit each other.
    """
    check_spaces(multiplier_space, background_space)
    locator = Locator(background_space, find_grid(background_space.mesh))
    return integrate(multiplier_space, locator, (), quadrature_degree)[0][0]


@dataclass
class _Batch:
    """Quadrature points of some body cells, which share a rule."""

    cells: NDArray
    reference: NDArray
    points: NDArray
    weights: NDArray

    def basis(self, space: FunctionSpace) -> tuple[NDArray, NDArray]:
        """The local nodes of each cell, and their basis functions at the reference points."""
        return space.dofmap.list[self.cells], tabulate(space, self.reference)

    def least(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """In each cell, the least of the values at the points, and the point that has it."""
        first = np.arange(len(self.cells)) * len(self.reference)
        chosen = first + values.reshape(self.weights.shape).argmin(axis=1)
        return values[chosen], self.points[chosen]


def integrate(
    test: FunctionSpace, locator: Locator, body_spaces: Sequence[FunctionSpace], degree: int | None
) -> tuple[list[PETSc.Mat], NDArray]:
    """The mass matrices of `test` with the locator's space and with each of `body_spaces`.

    All use the same points, so a function that both meshes represent meets the constraint to
    rounding, whatever the error of the rule.

    Returns:
        Those, and for each owned body cell the spacing of its nodes over the background's.
    """
    if degree is not None and (not isinstance(degree, int | np.integer) or degree < 0):
        raise InputError(f"quadrature_degree must be an integer from 0 up, or None; got {degree}.")
    comm, maps, trials = locator.comm, CellMaps(test.mesh), [locator.space, *body_spaces]
    pending = cells = np.arange(len(maps.nodes))
    dim = test.mesh.geometry.dim
    least = (exact_degree(test, trials) if degree is None else degree) // 2 + 1
    counts = np.full((len(cells), dim), least)
    widths = np.full(len(cells), np.inf)
    if degree is None:
        rules = RuleChoice(test.mesh, maps, locator, least)
        centres = maps.push_forward(cells, maps.midpoint)[0][:, 0]
        widths = locator.sample(centres).widths
        counts = rules.choose(cells, widths, centres)
    parts: list[list[sp.coo_array]] = [[] for _ in trials]
    strays, total = [np.empty((0, dim))], 0

    # A finer rule may meet smaller background cells, and then its cell goes round again.
    while comm.allreduce(len(pending), MPI.MAX):
        if degree is None:
            _refuse_huge_rules(comm, counts)
        again = [np.arange(0)]
        for batch in _batches(comm, test, maps, pending, counts):
            samples = locator.sample(batch.points)
            under, thinnest = batch.least(samples.widths)
            thinner = np.flatnonzero(under < widths[batch.cells])
            affected = batch.cells[thinner]
            widths[affected] = under[thinner]
            if degree is None:
                needed = rules.choose(affected, under[thinner], thinnest[thinner])
                coarse = (needed > counts[affected]).any(axis=1)
                counts[affected[coarse]] = needed[coarse]
                again.append(affected[coarse])
                batch.weights[thinner[coarse]] = 0
            final = (batch.weights > 0).ravel()
            strays.append(batch.points[samples.missing & final])
            total += int(final.sum())
            parts[0].append(_against_background(test, locator.space, batch, samples))
            for part, trial in zip(parts[1:], body_spaces, strict=True):
                part.append(_against_body(test, trial, batch))
        pending = np.concatenate(again)

    _refuse_strays(comm, np.vstack(strays), total)
    matrices = [
        to_petsc(sum_to_owners(part, test, trial.dofmap.index_map.size_global), test, trial)
        for part, trial in zip(parts, trials, strict=True)
    ]
    # The simplices of a split grid are lower than its spacing by √2.
    with np.errstate(all="ignore"):
        ratios = maps.spacings(cells) / (widths * (np.sqrt(2) if locator.simplex else 1))
    return matrices, ratios


def _batches(
    comm: MPI.Comm, space: FunctionSpace, maps: CellMaps, cells: NDArray, counts: NDArray
) -> Iterator[_Batch]:
    """The points of the cells in batches, as many on every rank, some of them empty."""
    shape = tuple(counts.max(axis=0, initial=1) + 1)
    keys = np.ravel_multi_index(counts[cells].T, shape)
    groups = []
    for key in np.unique(keys):
        group, rule = cells[keys == key], tuple(map(int, np.unravel_index(key, shape)))
        size = max(_BATCH // int(np.prod(rule)), 1)
        groups += [(group[start : start + size], rule) for start in range(0, len(group), size)]
    groups += [(cells[:0], (1,) * len(shape))] * (
        comm.allreduce(len(groups), MPI.MAX) - len(groups)
    )
    for group, rule in groups:
        reference, weights = gauss_rule(space.mesh.basix_cell(), rule)
        points, jacobians = maps.push_forward(group, reference)
        weights = np.abs(determinant(jacobians)) * weights
        yield _Batch(group, reference, points.reshape(-1, len(shape)), weights)


def _local_size(space: FunctionSpace) -> int:
    return space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts


def _against_background(
    test: FunctionSpace, trial: FunctionSpace, batch: _Batch, samples: Samples
) -> sp.coo_array:
    nodes, table = batch.basis(test)
    nodes = np.repeat(nodes, len(table), axis=0)
    weighted = point_rows(nodes, batch.weights[:, :, None] * table, _local_size(test))
    # The product needs work space for every column, so keep to the span that occurs.
    first = int(samples.nodes.min(initial=trial.dofmap.index_map.size_global))
    span = int(samples.nodes.max(initial=first)) - first + 1
    part = (weighted.T.tocsr() @ point_rows(samples.nodes - first, samples.values, span)).tocoo()
    shape = (part.shape[0], trial.dofmap.index_map.size_global)
    return sp.coo_array((part.data, (part.row, part.col.astype(np.int64) + first)), shape=shape)


def _against_body(test: FunctionSpace, trial: FunctionSpace, batch: _Batch) -> sp.coo_array:
    (rows, left), (cols, right) = batch.basis(test), batch.basis(trial)
    blocks = np.tensordot(batch.weights, left[:, :, None] * right[:, None, :], axes=1)
    rows, cols = np.broadcast_arrays(rows[:, :, None], global_nodes(trial)[cols][:, None, :])
    shape = (_local_size(test), trial.dofmap.index_map.size_global)
    return sp.coo_array((blocks.ravel(), (rows.ravel(), cols.ravel())), shape=shape)


def _refuse_huge_rules(comm: MPI.Comm, counts: NDArray) -> None:
    most = global_max(comm, counts.astype(float).prod(axis=1))
    if most > _MOST_POINTS_IN_A_CELL:
        raise InputError(
            f"A body cell is so much longer than the background cells that it needs {most:.1e} "
            "quadrature points. Refine the body, check its units, or set quadrature_degree."
        )


def _refuse_strays(comm: MPI.Comm, strays: NDArray, total: int) -> None:
    count = comm.allreduce(len(strays))
    if count:
        lower, upper = (", ".join(f"{v:.6g}" for v in corner) for corner in bounds(comm, strays))
        raise InputError(
            f"The body leaves the background: {count} of {comm.allreduce(total)} quadrature "
            f"points lie outside it, between ({lower}) and ({upper}). Enlarge the background, "
            "move the body, or check that both use the same unit of length."
        )
