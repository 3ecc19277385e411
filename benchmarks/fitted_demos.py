"""The demos cooled_chip, chip_stress and step_insert on meshes that fit their parts.

Only Gmsh and DOLFINx are used, with quadratic elements. Run it on one rank:

    python demos/cooled_chip.py --json chip.json
    python benchmarks/fitted_demos.py chip chip.json 0.9
    python demos/chip_stress.py --level 1 --json stress.json
    python benchmarks/fitted_demos.py stress stress.json 0.9
    python demos/step_insert.py --json insert.json
    python benchmarks/fitted_demos.py insert insert.json 0.9

The numbers are sizes of the cells at the parts, in mm. The exit status is 1 unless the demo's
results are within 1% of those of the last size; temperatures count from that of the air.
"""

import json
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import gmsh
import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh

MESHES = Path(__file__).parent.parent / "meshes"


def fitted_mesh(corner, extent, parts, size):
    """A box around STEP files with their shifts, and the part of each cell; 0 is the box."""
    gmsh.clear()
    occ, solids = gmsh.model.occ, []
    for name, shift in parts.items():
        solids += occ.importShapes(str(MESHES / name))
        occ.translate(solids[-1:], *shift)
    whole, *inner = occ.fragment([(3, occ.addBox(*corner, *extent))], solids)[1]
    occ.synchronize()
    inner = [pieces[0] for pieces in inner]
    for number, (_, tag) in enumerate([*(set(whole) - set(inner)), *inner], 1):
        gmsh.model.addPhysicalGroup(3, [tag], number)
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 1.5 * size)
    gmsh.model.mesh.setSize(gmsh.model.getBoundary(inner, False, False, True), size)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    data = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0)
    part = np.empty(len(data.cell_tags.values), int)
    part[data.cell_tags.indices] = data.cell_tags.values - 1
    return data.mesh, part


def by_part(mesh, part, values):
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    function.x.array[function.function_space.dofmap.list[:, 0]] = np.array(values)[part]
    return function


def at(function, points):
    mesh, points = function.function_space.mesh, np.array(points, float)
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, 3, padding=1e-9), points)
    found = geometry.compute_colliding_cells(mesh, near, points)
    return function.eval(points, found.array[found.offsets[:-1]])


def solve(a, L, bcs, modes=()):
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9}
    options |= {"ksp_error_if_not_converged": True}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="fitted_")
    if len(modes):
        basis = np.linalg.qr(np.transpose(modes))[0].T.copy()
        vectors = [PETSc.Vec().createWithArray(mode, bsize=3) for mode in basis]
        problem.A.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    return problem.solve()


def rigid_modes(space):
    x = space.tabulate_dof_coordinates()
    return [m.ravel() for axis in np.eye(3) for m in (0 * x + axis, np.cross(axis, x))]


def hooke(w, E, nu):
    volumetric = nu / (1 - 2 * nu) * ufl.div(w) * ufl.Identity(3)
    return E / (1 + nu) * (ufl.sym(ufl.grad(w)) + volumetric)


def values_of(expression, mesh, points):
    function = fem.Function(fem.functionspace(mesh, ("DG", 1)))
    nodes = function.function_space.element.interpolation_points
    function.interpolate(fem.Expression(expression, nodes))
    return at(function, points).ravel()


def potted_board(size):
    parts = {"chip.step": (5, 0, 0), "board.step": (0, 0, 0)}
    return fitted_mesh((-18, -13, -3), (36, 26, 6), parts, size)


def chip(size):
    return heated(*potted_board(size))


def heated(mesh, part):
    """In mm and W."""
    space = fem.functionspace(mesh, ("Lagrange", 2))
    u, v, z = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)[2]
    dx, ds = ufl.dx(degree=2), ufl.ds(degree=4)
    top = ufl.conditional(z > 3 - 1e-6, 1, 0)
    h = 20e-6 + 80e-6 * top
    beta = by_part(mesh, part, [0.8e-3, 0.15, 0.02])
    a = beta * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + h * u * v * ds
    field = solve(a, by_part(mesh, part, [0, 0.005, 0]) * v * dx + 25 * h * v * ds, [])
    u_chip, u_far_end = at(field, [[5, 0, 0.5], [-14, 0, -0.8]])[:, 0]
    heat = fem.assemble_scalar(fem.form(top * h * (field - 25) * ds))
    return field, {"u_chip": u_chip, "u_far_end": u_far_end, "heat_to_fan": heat}


def chip_stress(size):
    """In mm and N. Faint springs hold the rigid motions."""
    mesh, part = potted_board(size)
    space = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=3)
    E, nu = by_part(mesh, part, [3000, 130000, 22000]), by_part(mesh, part, [0.35, 0.28, 0.2])
    strain = by_part(mesh, part, [6e-5, 2.6e-6, 1.5e-5]) * (heated(mesh, part)[0] - 25)
    pressure = E / (1 - 2 * nu) * strain
    a = (ufl.inner(hooke(u, E, nu), ufl.grad(v)) + 1e-5 * ufl.inner(u, v)) * dx
    field = solve(a, pressure * ufl.div(v) * dx, [], rigid_modes(space))
    along = hooke(field, E, nu)[0, 0] - pressure
    in_chip, in_board = 1e6 * values_of(along, mesh, [[5, 0, 0.5], [-8, 0, -0.8]])
    return field, {"stress_in_chip": in_chip, "stress_in_board": in_board}


def insert(size):
    """In mm and N."""
    mesh, part = fitted_mesh((-10, -10, -15), (20, 20, 30), {"insert.step": (0, 0, 0)}, size)
    space = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
    u, v, z = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)[2]
    E, nu = by_part(mesh, part, [3000, 210000]), by_part(mesh, part, [0.35, 0.3])
    below = dolfinx.mesh.locate_entities_boundary(mesh, 2, lambda x: x[2] < -15 + 1e-6)
    clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(space, 2, below), space)
    a = ufl.inner(hooke(u, E, nu), ufl.grad(v)) * ufl.dx(degree=3)
    pull = ufl.conditional(z > 15 - 1e-6, 10, 0) * v[2] * ufl.ds(degree=4)
    field = solve(a, pull, [clamp], rigid_modes(space))
    u_top, u_corner = at(field, [[0, 0, 15], [10, 10, 15]])[:, 2]
    shank = values_of(hooke(field, E, nu)[2, 2], mesh, [[0, 0, -3]]).item()
    return field, {"u_top": u_top, "u_corner": u_corner, "stress_in_shank": shank}


CASES = {"chip": chip, "stress": chip_stress, "insert": insert}


def main(case, report, *sizes):
    demo = json.loads(Path(report).read_text())
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    for size in map(float, sizes):
        field, results = CASES[case](size)
        print(f"size {size:g}: {field.x.array.size:,} unknowns")
        worst = 0
        for name, value in results.items():
            zero = 25 if name in ("u_chip", "u_far_end") else 0
            difference = (demo[name] - value) / (value - zero)
            worst = max(worst, abs(difference))
            print(f"  {name:16} fitted {value:<10.6g} demo {demo[name]:<10.6g} {difference:+.2%}")
    return int(worst > 0.01)


if __name__ == "__main__":
    understood = len(sys.argv) > 3 and sys.argv[1] in CASES
    sys.exit(main(*sys.argv[1:]) if understood else __doc__)
