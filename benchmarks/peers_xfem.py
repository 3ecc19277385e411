"""The inclusion test by ngsxfem's isoparametric CutFEM. It runs in an interpreter of its own.

    PYTHON benchmarks/peers_xfem.py CELLS DEGREE POINTS.npy

Prints the seconds from the geometry to the solution, and u at the points, as JSON.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
import xfem
from ngsolve.meshes import MakeStructured3DMesh
from xfem.lsetcurv import LevelSetMeshAdaptation

CENTRE, RADIUS, JUMP, GRADING = (0.013, -0.021, 0.017), 0.3, 1e4, 2.0


def solve(cells, degree):
    def graded(*unit):
        return tuple(np.sinh(GRADING * (2 * t - 1)) / np.sinh(GRADING) for t in unit)

    mesh = MakeStructured3DMesh(hexes=False, nx=cells, mapping=graded)
    y = ng.CF((ng.x, ng.y, ng.z)) - ng.CF(CENTRE)
    adaptation = LevelSetMeshAdaptation(mesh, order=degree, threshold=0.2)
    deformation = adaptation.CalcDeformation(ng.Norm(y) - RADIUS)
    level = adaptation.lset_p1
    cut = xfem.CutInfo(mesh, level)
    plain = ng.H1(mesh, order=degree, dirichlet=".*")
    masks = [cut.GetElementsOfType(kind) for kind in (xfem.HASNEG, xfem.HASPOS)]
    inner, outer = (ng.Compress(plain, xfem.GetDofsOfElements(plain, mask)) for mask in masks)
    space = inner * outer
    (u2, u), (v2, v) = space.TnT()
    inside, outside, interface = (
        xfem.dCut(level, side, deformation=deformation) for side in (xfem.NEG, xfem.POS, xfem.IF)
    )
    # Hansbo and Hansbo's weights, which need no ghost penalty.
    share = xfem.CutRatioGF(cut)
    normal = ng.Normalize(ng.grad(level))
    conductance = 1 / (share / JUMP + 1 - share)

    def flux(inner, outer):
        return conductance * (share * ng.grad(inner) + (1 - share) * ng.grad(outer)) * normal

    a = ng.BilinearForm(space, symmetric=True)
    a += JUMP * ng.grad(u2) * ng.grad(v2) * inside + ng.grad(u) * ng.grad(v) * outside
    penalty = 10 * degree**2 * conductance / ng.specialcf.mesh_size * (u - u2) * (v - v2)
    a += (flux(u2, u) * (v - v2) + flux(v2, v) * (u - u2) + penalty) * interface
    a.Assemble()
    field = ng.GridFunction(space)
    strength = (JUMP - 1) / (JUMP + 2)
    field.components[1].Set(y[0] * (1 - strength * (RADIUS / ng.Norm(y)) ** 3), ng.BND)
    field.vec.data -= a.mat.Inverse(space.FreeDofs(), "sparsecholesky") * (a.mat * field.vec)
    return mesh, field.components[1], deformation


def main():
    cells, degree, points = int(sys.argv[1]), int(sys.argv[2]), np.load(sys.argv[3])
    ng.SetNumThreads(1)
    start = time.perf_counter()
    mesh, field, deformation = solve(cells, degree)
    seconds = time.perf_counter() - start
    # The field lives on the deformed mesh, so each point is pulled back to the plain one.
    plain = points
    for _ in range(6):
        plain = points - deformation(mesh(*plain.T))
    print(json.dumps({"seconds": seconds, "values": field(mesh(*plain.T))[:, 0].tolist()}))


if __name__ == "__main__":
    main()
