"""The conductivity of overlapping disks or balls in a square or cubic array, on a fitted mesh.

By symmetry a quarter or an eighth of the cell is enough. The mesh is graded toward the necks.
"""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh


def conductivity(dim, radius, beta, beta2, finest):
    """For a cell of length 1; `finest` is the size of the cells at the necks."""
    data = _meshed(dim, radius, finest, with_outside=beta > 0)
    space = fem.functionspace(data.mesh, ("Lagrange", 2))
    material = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    material.x.array[data.cell_tags.indices] = np.where(data.cell_tags.values == 1, beta2, beta)
    held = fem.Function(space)
    held.interpolate(lambda x: x[0])
    ends = fem.locate_dofs_geometrical(space, lambda x: np.abs(x[0] - 0.25) > 0.25 - 1e-9)

    def energy(u, v):
        return material * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=4)

    test = ufl.TestFunction(space)
    u = LinearProblem(
        energy(ufl.TrialFunction(space), test),
        fem.Constant(data.mesh, 0.0) * test * ufl.dx,
        bcs=[fem.dirichletbc(held, ends)],
        petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
        petsc_options_prefix="neck_",
    ).solve()
    return 2**dim * fem.assemble_scalar(fem.form(energy(u, u)))


def _meshed(dim, radius, finest, with_outside):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    if dim == 2:
        box, ball = occ.addRectangle(0, 0, 0, 0.5, 0.5), occ.addDisk(0, 0, 0, radius, radius)
    else:
        box, ball = occ.addBox(0, 0, 0, 0.5, 0.5, 0.5), occ.addSphere(0, 0, 0, radius)
    _, (in_box, in_ball) = occ.fragment([(dim, box)], [(dim, ball)])
    occ.remove([part for part in in_ball if part not in in_box], recursive=True)
    outside = [part for part in in_box if part not in in_ball]
    occ.remove([] if with_outside else outside, recursive=True)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [tag for part, tag in in_box if (part, tag) in in_ball], 1)
    if with_outside:
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in outside], 2)
    neck = np.sqrt(radius**2 - 0.25)

    def size(_, __, x, y, z, ___):
        *across, along = sorted([x, y, z])
        return min(finest + 0.5 * np.hypot(0.5 - along, np.hypot(*across) - neck), 0.06)

    gmsh.model.mesh.setSizeCallback(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(2)
    data = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=dim)
    gmsh.finalize()
    return data
