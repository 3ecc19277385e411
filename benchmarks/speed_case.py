"""One timed solve in a process of its own; prints a line of JSON. `speed.py` calls it."""

import argparse
import json
import resource
import time

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from robustness_cases import box, turned

import fdal_dolfinx as fdal
from fdal_dolfinx.assembly.grid_transfers import prolongations
from fdal_dolfinx.assembly.stiffness import assemble_checked, constrain
from fdal_dolfinx.assembly.vectors import assemble_vector, owned_size
from fdal_dolfinx.geometry.boundary import Boundary
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.paper import cases

comm = MPI.COMM_WORLD


def probes(dim):
    """Where u is compared between solvers: a lattice of points that are vertices from level 1."""
    return np.indices((15,) * dim).reshape(dim, -1).T / 8 - 7 / 8


def large_body(level, jump, **options):
    """A turned cube, meshed just coarser than the background; 205,379 vertices at level 5."""
    background = box(round(100 * 2 ** (level - 5)), 3)
    body = turned(fdal.box_mesh(comm, [-0.6] * 3, [0.6] * 3, round(58 * 2 ** (level - 5))))
    return fdal.diffusion(background, body, beta2=jump, f=1, f2=2, **options)


def interface(shape, level, jump, solver, again):
    options = {"preconditioner": solver}
    if shape == "large-body":
        problem = large_body(level, jump, **options)
    else:
        if shape == "elasticity" and solver != "mal":
            options["rtol"] = 1e-8
        problem = getattr(cases, shape)(comm, level, jump, **options)
    with problem:
        solution = problem.solve()
        result = dict(solution.report)
        if again:
            result["second_solve"] = problem.solve().report["seconds"]
    dim = solution.u.function_space.mesh.geometry.dim
    return {**result, "values": solution.at(probes(dim)).tolist()}


def poisson(level, multigrid):
    """The floor: the same background with no body, by CG to 1e-8 with PETSc's defaults."""
    space = fem.functionspace(box(16 * 2**level), ("Q", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    free = np.ones(owned_size(space), bool)
    boundary = Boundary(space.mesh)
    held = boundary.nodes_on(space, boundary.zones["all"])
    free[held[held < len(free)]] = False
    A = assemble_checked(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), "a")
    constrain(A, free)
    x, b = A.createVecs()
    b.array[:] = free * assemble_vector(space, fem.form(v * ufl.dx))

    start = time.perf_counter()
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-8)
    pc = ksp.getPC()
    pc.setType({"geometric": "mg", "boomeramg": "hypre", "gamg": "gamg"}[multigrid])
    if multigrid == "geometric":
        points = dof_points(space)[: len(free)]
        transfers, matrix = prolongations(comm, find_grid(space.mesh), points, free[:, None], A), A
        pc.setMGLevels(len(transfers) + 1)
        for depth, transfer in enumerate(transfers):
            pc.setMGInterpolation(len(transfers) - depth, transfer)
            matrix = matrix.ptap(transfer)
            diagonal = matrix.getDiagonal()
            diagonal.array[diagonal.array == 0] = 1
            matrix.setDiagonal(diagonal)
            pc.getMGSmoother(len(transfers) - depth - 1).setOperators(matrix)
        PETSc.Options()["mg_levels_pc_type"] = "jacobi"
        ksp.setFromOptions()
    ksp.setUp()
    middle = time.perf_counter()
    ksp.solve(b, x)
    seconds = {"setup": middle - start, "solve": time.perf_counter() - middle}
    assert ksp.getConvergedReason() > 0
    return {"dofs": [A.getSize()[0]], "iterations": ksp.getIterationNumber(), "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", choices=["square", "disk", "elasticity", "large-body", "poisson"])
    parser.add_argument("level", type=int)
    parser.add_argument("jump", type=float)
    parser.add_argument("solver")
    parser.add_argument("--again", action="store_true", help="also time a second solve")
    args = parser.parse_args()
    # A small run first, so that no figure includes compiling forms or loading libraries.
    for level in (2, args.level):
        if args.shape == "poisson":
            result = poisson(level, args.solver)
        else:
            result = interface(args.shape, level, args.jump, args.solver, args.again)
    result["peak_gib"] = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    if comm.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
