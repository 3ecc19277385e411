from mpi4py import MPI

import numpy as np

import fdal_dolfinx as fdal
from fdal_dolfinx.solvers.krylov import Attempt, ScaledSolver
from fdal_dolfinx.solvers.local import factor_saddle_point
from fdal_dolfinx.solvers.registry import SOLVERS


class Exact:
    cycle = None  # or a solvers.cycle.Cycle, whose applications are counted

    def __init__(self, context, own):
        everywhere = np.ones_like(context.scaled.scaling.under_body)
        self.factor = own(factor_saddle_point(context, everywhere, "exact_", "Coarsen the mesh."))
        self.solvers = [self.factor.ksp]  # shown by -ksp_view

    def apply(self, residual, correction):
        correction.array[:] = self.factor.solve(residual.array)


class ExactSolver(ScaledSolver):
    def attempts(self):
        return [Attempt("exact", multigrid=None, reason="requested")]

    def build(self, attempt, own):
        return Exact(self.context, own)


SOLVERS["exact"] = ExactSolver

background = fdal.box_mesh(MPI.COMM_WORLD, [-1, -1], [1, 1], 16)
body = fdal.disk_mesh(MPI.COMM_WORLD, [0, 0], 0.3, refinements=1)
assert fdal.diffusion(background, body, 1, 10, 1, preconditioner="exact").solve().iterations <= 2
