"""Heat flow through hundreds of particles, each of its own size and material.

The unit square is held at u = 0 on the left and u = 1 on the right. The particles conduct from 2
to --beta2 times as well as the matrix. All of them form one mesh, and the solver needs no tuning.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__, level=2, beta2=1e6, particles=256)
comm = MPI.COMM_WORLD

# Each particle lies at random in its own square of a grid, so none overlap. The seed makes every
# rank draw the same numbers.
random, count = np.random.default_rng(seed=1), args.particles
side = int(np.ceil(np.sqrt(count)))
squares = random.permutation(np.indices((side, side)).reshape(2, -1).T)[:count]
radii = random.uniform(0.2, 0.42, count) / side
play = (0.47 / side - radii)[:, None] * random.uniform(-1, 1, (count, 2))
centres = (squares + 0.5) / side + play
conductivities = 2 * (args.beta2 / 2) ** random.uniform(0, 1, count)

background = fdal.box_mesh(comm, [0, 0], [1, 1], 4 * side * 2**args.level)
body = fdal.disk_mesh(comm, centres, radii, refinements=args.level)

# A cell's material is that of the particle whose rim it lies deepest within.
beta2 = fem.Function(fem.functionspace(body, ("DG", 0)))
midpoints = dolfinx.mesh.compute_midpoints(body, 2, np.arange(len(beta2.x.array), dtype=np.int32))
distances, near = scipy.spatial.KDTree(centres).query(midpoints[:, :2], range(1, min(count, 9) + 1))
particle = near[np.arange(len(near)), np.argmin(distances - radii[near], axis=1)]
beta2.x.array[beta2.function_space.dofmap.list[:, 0]] = conductivities[particle]

problem = fdal.diffusion(background, body, beta2=beta2, bcs={"xmin": 0, "xmax": 1}, **args.solver)
solution = problem.solve()


def integral(integrand):
    return comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx)))


# Under a unit gradient, the effective conductivity is the energy: the matrix's over the whole
# square, plus what the particles add.
slope, slope2 = ufl.grad(solution.u), ufl.grad(solution.u2)
effective = integral(ufl.dot(slope, slope)) + integral((beta2 - 1) * ufl.dot(slope2, slope2))
demo.finish(solution, args, title=f"{count} particles", effective_conductivity=effective)
