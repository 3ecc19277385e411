"""What a FEniCSx user would otherwise do: a graded Gmsh mesh that fits the balls, with P2."""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import gmsh
import numpy as np
import ufl
from dolfinx import fem

from fdal_dolfinx.assembly.modes import rigid_motions
from fdal_dolfinx.solvers.multigrid import attach_near_null_space

# Gmsh's ten-node tetrahedron in Basix's order.
NODE_ORDER = [0, 1, 2, 3, 8, 9, 5, 7, 6, 4]
HXT = 10
# Our kernels are compiled in this way too.
OPTIMISED = {"cffi_extra_compile_args": ["-O3", "-march=native"]}
# The fastest of eight settings; hypre's defaults take twice as long, or more.
BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": True,
}
AMG = {
    "gamg": {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.01,
        "pc_gamg_coarse_eq_limit": 1000,
        # With Chebyshev's default bounds, GAMG is not definite at this jump.
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_levels_pc_sor_diagonal_shift": 1e-12,
    },
}
if PETSc.Sys.hasExternalPackage("hypre"):
    AMG["boomeramg"] = BOOMERAMG
    AMG["aggressive_boomeramg"] = {**BOOMERAMG, "pc_hypre_boomeramg_agg_nl": 1}


def fitted_mesh(centres, radius, size, growth):
    """[-1, 1]³ with curved cells, and which of them lie in the balls.

    The cells' size grows with a power of the distance from the first ball.
    """
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        # Shells as holes need no Boolean operation, which would take most of the time.
        solids = [occ.addBox(-1, -1, -1, 2, 2, 2), *(occ.addSphere(*c, radius) for c in centres)]
        occ.synchronize()
        shells = [gmsh.model.getBoundary([(3, solid)], oriented=False) for solid in solids]
        occ.remove([(3, solids[0])])
        occ.synchronize()
        geo = gmsh.model.geo
        outer = geo.addVolume([geo.addSurfaceLoop([tag for _, tag in shell]) for shell in shells])
        geo.synchronize()
        distance = "+".join(f"({axis}-({c}))^2" for axis, c in zip("xyz", centres[0], strict=True))
        sizes = gmsh.model.mesh.field.add("MathEval")
        formula = f"{size}*Max(Sqrt({distance})/{radius},1)^{growth}"
        gmsh.model.mesh.field.setString(sizes, "F", formula)
        gmsh.model.mesh.field.setAsBackgroundMesh(sizes)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.option.setNumber("Mesh.Algorithm3D", HXT)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        volumes = [tag for _, tag in gmsh.model.getEntities(3)]
        blocks = [gmsh.model.mesh.getElements(3, tag)[2][0].reshape(-1, 10) for tag in volumes]
    finally:
        gmsh.finalize()
    x = np.zeros((int(tags.max()), 3))
    x[tags - 1] = coordinates.reshape(-1, 3)
    cells = np.vstack(blocks).astype(np.int64)[:, NODE_ORDER] - 1
    inside = np.repeat([tag != outer for tag in volumes], [len(block) for block in blocks])
    element = basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, x)
    return mesh, inside[mesh.topology.original_cell_index]


def solve_fitted(mesh, inside, jump, held, values, amg, lmbda=None):
    """Diffusion, or elasticity with μ = 1, by CG with AMG; also returns the energy.

    Args:
        mesh: From `fitted_mesh`.
        inside: The same.
        jump: The balls' material over the outer one.
        held: Chooses the boundary's points that have values.
        values: Gives those.
        amg: A key of `AMG`.
        lmbda: Lamé's constant, for elasticity.
    """
    space = fem.functionspace(mesh, ("Lagrange", 2, () if lmbda is None else (3,)))
    material = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    material.x.array[:] = np.where(inside, jump, 1)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    work = ufl.inner(ufl.grad(u), ufl.grad(v))
    if lmbda is not None:
        work += ufl.inner(ufl.grad(u).T, ufl.grad(v)) + lmbda * ufl.div(u) * ufl.div(v)
    form = fem.form(material * work * ufl.dx(degree=4), jit_options=OPTIMISED)
    A = dolfinx.fem.petsc.assemble_matrix(form)
    A.assemble()

    points, size = space.tabulate_dof_coordinates(), space.dofmap.index_map_bs
    nodes = np.flatnonzero(held(points))
    field, whole = fem.Function(space), A.copy()
    field.x.array.reshape(-1, size)[nodes] = values(points[nodes]).reshape(-1, size)
    x, b = A.createVecs()
    x.array[:] = field.x.array
    rows = np.add.outer(size * nodes, np.arange(size)).ravel().astype(PETSc.IntType)
    A.zeroRowsColumns(rows, A.getDiagonal().array.min(), x, b)
    attach_near_null_space(mesh.comm, A, rigid_motions(points, size))

    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setOperators(A)
    ksp.setOptionsPrefix(f"{amg}_")
    for name, value in {"ksp_type": "cg", "ksp_rtol": 1e-8, **AMG[amg]}.items():
        PETSc.Options()[f"{amg}_{name}"] = value
    ksp.setFromOptions()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0, ksp.getConvergedReason()
    field.x.array[:] = x.array
    whole.mult(x, b)
    energy = x.dot(b)
    for item in (ksp, A, whole, x, b):
        item.destroy()
    return field, energy
