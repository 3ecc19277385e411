"""A die on a bond line of 20 µm, in a package of 20 mm, on cells 25 times as high as that line.

The die produces 10 W. It is glued to a copper base, whose underside is held at 25 °C, and covered
in resin. The background's grid knows neither the die, which is turned, nor the glue.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import demo

args = demo.parse_args(__doc__)
comm, mm = MPI.COMM_WORLD, 1e-3
GLUE, DIE = 1, 2

package = fdal.box_mesh(comm, [-10 * mm, -10 * mm, 0], [10 * mm, 10 * mm, 2 * mm], [16, 16, 4])
copper_or_resin = ufl.conditional(ufl.SpatialCoordinate(package)[2] < 1 * mm, 390, 0.9)

# Two layers of cells, which are moved to their heights and turned by 20°.
body = fdal.box_mesh(comm, [-3 * mm, -3 * mm, 0], [3 * mm, 3 * mm, 2], [6, 6, 2])
cells = np.arange(body.topology.index_map(3).size_local, dtype=np.int32)
in_glue = dolfinx.mesh.compute_midpoints(body, 3, cells)[:, 2] < 1
tags = dolfinx.mesh.meshtags(body, 3, cells, np.where(in_glue, GLUE, DIE).astype(np.int32))
x, cos, sin = body.geometry.x, np.cos(np.radians(20)), np.sin(np.radians(20))
x[:, 2] = np.interp(x[:, 2], [0, 1, 2], [1, 1.02, 1.42]) * mm
x[:, :2] = x[:, :2] @ [[cos, sin], [-sin, cos]]

problem = fdal.diffusion(
    package,
    body,
    beta=copper_or_resin,
    beta2={GLUE: 2, DIE: 130},
    f2={GLUE: 0, DIE: 10 / (6 * 6 * 0.4 * mm**3)},
    tags=tags,
    bcs={"zmin": 25},
    method="sharp",
    degree=2,
    **args.solver,
)
solution = problem.solve()

u_top, u_over_glue, u_under_glue = solution.at(np.outer([1.42, 1.021, 0.999], [0, 0, mm]))
results = {"u_top": u_top, "across_glue": u_over_glue - u_under_glue}
demo.finish(solution, args, title="Temperature in °C", **results)
