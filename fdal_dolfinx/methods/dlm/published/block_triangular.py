"""`block-triangular`: the baseline from the literature that the paper compares with."""

from __future__ import annotations

from typing import ClassVar

from petsc4py import PETSc

import numpy as np

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.methods.dlm.published.outer import PaperSolver, exact_split
from fdal_dolfinx.solvers.factor import Factor
from fdal_dolfinx.support import linalg


class BlockTriangular(PaperSolver):
    """Exact solves with A and with the body's block [[A₂, -C₂ᵀ], [-C₂, 0]], unaugmented."""

    name = "block-triangular"
    outer_defaults: ClassVar[dict[str, object]] = {
        "ksp_type": "gmres",
        "ksp_gmres_restart": 50,
        "ksp_max_it": 500,
        # Rounding makes the residual jump at a restart; the paper runs on to its cap.
        "ksp_gmres_breakdown_tolerance": 1e30,
    }

    def set_up(self) -> None:
        system, scaling, own = self.system, self.scaled.scaling, self.own
        if system.singular:
            raise InputError(
                "block-triangular solves with A, which is singular without a Dirichlet condition. "
                "Use the preconditioner 'auto' or 'mal'."
            )
        C2, zero = own(linalg.scaled(system.C2, -1.0)), own(linalg.diagonal_matrix(system.M, 0.0))
        body = own(linalg.stacked([[system.A2, own(linalg.transposed(C2))], [C2, zero]]))
        sizes = system.A2.getSizes()[0], system.A.getSizes()[0]
        nothing = own(PETSc.Mat().createAIJ(sizes, nnz=0, comm=system.A.getComm()))
        nothing.assemble()
        coupling = own(linalg.stacked([[nothing], [system.C]]))

        remedy = "Use a coarser mesh, or the preconditioner 'auto'."
        masses = linalg.times(own(linalg.entrywise(np.square, C2)), scaling.body**2)
        on_body = np.concatenate([scaling.body, masses**-0.5])
        outer, inner = (
            own(Factor([[matrix]], scale, self.options, f"exact_{name}_", remedy))
            for name, matrix, scale in (
                ("background", system.A, scaling.background),
                ("body", body, on_body),
            )
        )

        def refined(b: PETSc.Vec, x: PETSc.Vec) -> None:
            # The factors' rounding grows with the jump; unrefined, it can triple the iterations.
            first = inner.solve(b.array_r)
            x.array[:] = first + inner.solve(b.array_r - linalg.times(body, first))

        splits = [
            exact_split("background", system.A, outer.apply),
            exact_split("body", body, refined),
        ]
        blocks = [[system.A, own(linalg.transposed(coupling))], [coupling, body]]
        self.set_up_triangular(blocks, splits)
