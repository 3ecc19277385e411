"""A call of `diffusion` or `elasticity`, to be repeated with other elements or meshes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from fdal_dolfinx.meshes.box import box_mesh
from fdal_dolfinx.meshes.cells import is_simplex, points_of
from fdal_dolfinx.meshes.grid import Grid, find_grid
from fdal_dolfinx.meshes.origin import groups_of
from fdal_dolfinx.meshes.refine import follow_spheres, halved, remeshed
from fdal_dolfinx.problem import InterfaceProblem
from fdal_dolfinx.results.solution import Solution
from fdal_dolfinx.support.machine import peak_bytes
from fdal_dolfinx.support.parallel import bounds

_SOLVER_ARGUMENTS = (
    "preconditioner",
    "rtol",
    "gamma",
    "gamma1",
    "gamma2",
    "weight",
    "petsc_options",
)


@dataclass(frozen=True)
class Recipe:
    """A function that makes a problem, and its arguments by name."""

    make: Callable[..., InterfaceProblem]
    arguments: Mapping[str, Any]
    components: int
    degree: int
    """That of the background's elements."""
    copied_share: float | None = None
    """Around shapes, the cells of their mesh over those of the background."""

    @property
    def background(self) -> Mesh:
        return self.arguments["background"]

    @property
    def body(self) -> Mesh:
        """Unless it is made of shapes."""
        return self.arguments["body"]

    @property
    def comm(self) -> MPI.Comm:
        return self.background.comm

    @property
    def has_shapes(self) -> bool:
        return self.copied_share is not None

    @property
    def sharp(self) -> bool:
        return self.arguments.get("method") == "sharp"

    @property
    def body_degree(self) -> int:
        may_curve = self.sharp and not self.has_shapes
        return max(self.degree, self.body.geometry.cmaps[0].degree if may_curve else 1)

    @property
    def obstacle(self) -> str | None:
        """Why the problem cannot be posed in other spaces, if it cannot."""
        bcs = self.arguments.get("bcs")
        if bcs is None or isinstance(bcs, Mapping) or not self.background.comm.allreduce(len(bcs)):
            return None
        return "DirichletBC objects hold for one space only; give bcs as {side: value}"

    def plain_grid(self) -> Grid | None:
        """The background's grid, if any other of the same box may replace it. Collective."""
        groups = groups_of(self.background, self.arguments.get("facet_tags"))
        tagged = groups or self.arguments.get("background_tags") is not None
        return None if tagged else find_grid(self.background)

    def bytes_needed(self, degree: int, background: float, body: float) -> float:
        """Of a solve of this degree, with so many times the cells along an edge of each mesh."""
        dim = self.background.geometry.dim

        def vertices(mesh: Mesh) -> float:
            # Vertices, not cells, would overrate a small mesh; tetrahedra have six to a vertex.
            return mesh.topology.index_map(dim).size_global / (1 + is_simplex(mesh) * (4 * dim - 7))

        unknowns = vertices(self.background) * (degree * background) ** dim
        if self.copied_share is not None:
            unknowns *= 1 + 2 * self.copied_share
        else:
            unknowns += 2 * vertices(self.body) * (max(degree, self.body_degree) * body) ** dim
        preconditioner = self.arguments.get("preconditioner", "auto")
        return peak_bytes(self.components * unknowns, dim, degree, self.components, preconditioner)

    def changed(self, *dropped: str, **given: Any) -> Recipe:
        """The same without some arguments, and with others."""
        kept = {name: value for name, value in self.arguments.items() if name not in dropped}
        return replace(self, arguments=kept | given)

    def sharp_of_degree_2(self) -> Recipe:
        """The same for the most accurate method."""
        sharp = self.changed("element", "quadrature_degree", method="sharp", degree=2)
        return replace(sharp, degree=2)

    def aside(self) -> Recipe:
        """The same for the default solver, out of reach of the user's options."""
        return self.changed(*_SOLVER_ARGUMENTS, petsc_options_prefix="fdal_estimate_")

    def with_background(self, factor: float) -> Recipe:
        """With this many times the cells along an edge: 1, 2, or for a `plain_grid` any number."""
        if factor == 1:
            return self
        old = self.background
        if grid := self.plain_grid():
            counts = np.ceil(factor * grid.counts - 1e-9).astype(int)
            corners = bounds(old.comm, points_of(old))
            return self.changed(
                background=box_mesh(old.comm, *corners, counts.tolist(), simplex=is_simplex(old))
            )
        mesh, tags = halved(old, *map(self.arguments.get, ("background_tags", "facet_tags")))
        return self.changed("facet_tags", background=mesh, background_tags=tags)

    def with_body_halved(self) -> Recipe:
        """With half the cell size in the body, and the same facets."""
        if self.has_shapes:
            return self
        body, tags = halved(self.body, self.arguments.get("tags"))
        return self.changed(body=body, tags=tags)

    def refined(self) -> tuple[Recipe, bool]:
        """With half the cell size on both meshes, and whether the body came nearer its shape."""
        finer = self.with_background(2)
        if self.has_shapes:
            return finer, True
        if from_files := remeshed(self.body, self.arguments.get("tags")):
            return finer.changed(body=from_files[0], tags=from_files[1]), True
        finer = finer.with_body_halved()
        return finer, follow_spheres(self.body, finer.body)

    def solved(self) -> Solution:
        """The solution; its warnings are only in its report."""
        with warnings.catch_warnings(action="ignore"), self.make(**self.arguments) as problem:
            return problem.solve_once()
