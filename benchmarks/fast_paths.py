"""What each special fast path gains on a case that it is for.

    python benchmarks/fast_paths.py [WORD ...]    only the paths whose names have one of the words

A row gives a whole job's CPU seconds, from the geometry to the solution, with the path and without
it. Run nothing else meanwhile.
"""

import gc
import math
import sys
import time
import warnings
from contextlib import contextmanager, nullcontext
from functools import partial
from unittest import mock

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import equal_accuracy_cases as problems
import numpy as np
import proportion
import threadpoolctl
from equal_accuracy_cases import ELASTIC, Unfitted

import fdal_dolfinx as fdal
from fdal_dolfinx.methods.dlm.published.augmented import body_cycle
from fdal_dolfinx.paper import cases

comm = MPI.COMM_SELF
# The two versions take turns, this often or for this long, and the least time of each counts.
ROUNDS, SECONDS = 6, 6


def balls(method, cells, refinements, side=1, radius=0.3, simplex=False, **options):
    """A lattice of stiff disks or balls, so many along each side, in a uniform box."""
    dim = len(cells)
    centres = (2 * np.indices([side] * dim).reshape(dim, -1).T + 1) / side - 0.99
    background = fdal.box_mesh(comm, [-1] * dim, [1] * dim, cells, simplex=simplex)
    make = fdal.disk_mesh if dim == 2 else fdal.ball_mesh
    body = make(comm, centres, radius, refinements, simplex=simplex)
    options |= {"method": method, "estimate_error": False}
    with fdal.diffusion(background, body, 1, 1e4, 1, **options) as problem:
        problem.solve()


def elastic_ball(cells):
    """A curved ball, with degree 2 on a graded background."""
    problems.our_ball(ELASTIC, Unfitted("sharp", cells, 2, 1, 2, 2))


def packed(count):
    radius = problems.radius_for(0.15, count)
    case = problems.Composite(problems.random_centres(radius, count), radius, math.nan)
    problems.our_composite(case, Unfitted("sharp", 20, 2, 1, 2))


def paper_square():
    with cases.square(comm, 4, 1e3) as problem:
        problem.solve()


def patch(name, value):
    """Makes a context in which a name of the library has another value."""
    return partial(mock.patch, f"fdal_dolfinx.{name}", value)


@contextmanager
def option(name, value):
    PETSc.Options()[name] = value
    yield
    del PETSc.Options()[name]


class Forgetful(dict):
    """A cache in which nothing is ever found."""

    def __contains__(self, _):
        return False


def box_by_dolfinx(comm, lower, upper, cells, simplex):
    return dolfinx.mesh.create_box(comm, [lower, upper], cells, dolfinx.mesh.CellType.hexahedron)


def summed_by_petsc(total):
    """`MatrixSum.assembled` by PETSc's assembly from coordinates."""
    size, rows, columns, values = total._components, [], [], []
    components = np.arange(size, dtype=PETSc.IntType)
    for group in total._groups:
        tests, trials = (size * n.astype(PETSc.IntType) for n in (group.rows, group.columns))
        tests = tests[:, None, None, :, None] + components[:, None, None, None]
        trials = trials[:, None, None, None, :] + components[:, None, None]
        rows.append(np.broadcast_to(tests, group.values.shape).ravel())
        columns.append(np.broadcast_to(trials, group.values.shape).ravel())
        values.append(group.values.ravel())
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([size * total._end] * 2, size)
    matrix.setType("aij")
    matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))
    matrix.setValuesCOO(np.concatenate(values))
    return matrix


def paths():
    """Each path's name, its case's, the job, and what makes a context without the path."""
    sharp = "sharp, a ball, 48³", partial(balls, "sharp", [48] * 3, 2)
    dlm = "FD-DLM, a ball, 48³", partial(balls, "dlm", [48] * 3, 2, radius=0.6)
    elastic = "sharp, elastic, degree 2, 7³", partial(elastic_ball, 7)
    small = "sharp, a disk, 16²", partial(balls, "sharp", [16] * 2, 1)
    tetrahedra = "FD-DLM, 14³ · 6 tetrahedra", partial(balls, "dlm", [14] * 3, 2, 1, 0.6, True)
    algebraic = partial(option, "fdal_multigrid", "boomeramg")
    if not PETSc.Sys.hasExternalPackage("hypre"):
        algebraic = partial(option, "fdal_multigrid", "gamg")

    yield "`box_mesh` numbers its own cells", *dlm, patch("box_mesh", box_by_dolfinx)
    yield "points found by arithmetic", *dlm, patch("geometry.locate.GridSearch", lambda *_: None)
    yield "the walk to many points", *tetrahedra, patch("geometry.search._WALK_FROM", math.inf)
    saving = patch("methods.dlm.quadrature._SAVING_AMONG_TETRAHEDRA", math.inf)
    yield "the coupling's fitted rules", *tetrahedra, saving
    yield "compiled forms are kept", *small, patch("forms.expressions._forms", Forgetful())
    forgetful = patch("forms.expressions._expressions", Forgetful())
    yield "compiled expressions are kept", *small, forgetful
    yield "one cell's matrix for all", *sharp, patch("assembly.stiffness.LEAST_ENTRIES", math.inf)
    yield (
        "local matrices by products",
        "sharp, elastic, degree 2, 12³",
        partial(elastic_ball, 12),
        patch("methods.sharp.regions.is_slow_in_dolfinx", lambda *_: False),
    )
    by_petsc = patch("assembly.block_assembly.MatrixSum.assembled", summed_by_petsc)
    yield "local matrices summed in C", *elastic, by_petsc
    yield "geometric multigrid", *sharp, algebraic
    yield (
        "geometric multigrid",
        "FD-DLM, a ball, 48³",
        partial(balls, "dlm", [48] * 3, 1),
        algebraic,
    )
    yield (
        "strong axes are coarsened first",
        "sharp, a disk, 800 by 100",
        partial(balls, "sharp", [800, 100], 3),
        patch("assembly.grid_transfers._axis_strengths", lambda _, axes, __: np.ones(len(axes))),
    )
    yield (
        "small systems are factored",
        *elastic,
        patch("methods.sharp.solver.auto._FEW_UNKNOWNS", 0),
    )
    many = "sharp, 216 random balls", partial(packed, 216)
    yield "the band in groups", *many, patch("methods.sharp.solver.auto._GROUPS", 1)
    yield "minimum fill orders the band", *many, partial(option, "band_mat_mumps_icntl_7", 7)
    yield (
        "GAMG's large coarsest level",
        "sharp, 256 disks",
        partial(balls, "sharp", [200] * 2, 1, 16, 0.04, petsc_options={"fdal_multigrid": "gamg"}),
        patch("methods.sharp.solver.band._MANY_BODIES", math.inf),
    )
    yield (
        "a soft body stays out of AMG",
        "FD-DLM, a fine disk, 64²",
        partial(proportion.soft_body, 64, 5),
        patch("methods.dlm.default.cycle._CROWDED", math.inf),
    )
    yield (
        "`mal` smooths by incomplete factors",
        "the paper's square, level 4",
        paper_square,
        patch("methods.dlm.published.al.background_cycle", body_cycle),
    )


def measured(job, without):
    """The least seconds with the path and without it."""
    seconds = []
    while len(seconds) < 2 * ROUNDS and (len(seconds) < 4 or sum(seconds) < SECONDS):
        for context in (nullcontext, without):
            gc.collect()
            with context():
                start = time.process_time()
                job()
                seconds.append(time.process_time() - start)
    return min(seconds[::2]), min(seconds[1::2])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    threadpoolctl.threadpool_limits(1)
    print("| path | case | seconds | without it | ratio |\n|---|---|---|---|---|")
    for name, case, job, without in paths():
        if any(word in name for word in sys.argv[1:] or [""]):
            fast, slow = measured(job, without)
            print(f"| {name} | {case} | {fast:.3g} | {slow:.3g} | {slow / fast:.2f} |", flush=True)
