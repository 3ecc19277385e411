"""Solves the problems of differential.py on fitted meshes, with no code of the library.

The answer is that of cubic elements on cubic cells. Its distance from that of quadratic elements
on quadratic cells stands for its error, which it overstates except at strong singularities.
"""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from differential_cases import SIDES
from differential_meshes import Fineness, fitted_cells
from dolfinx import fem
from scipy.spatial import KDTree

LEVELS = {
    2: [
        Fineness(0.08, 2e-3, 0.7, 24),
        Fineness(0.04, 1e-4, 0.5, 48),
        Fineness(0.02, 1e-5, 0.3, 96),
    ],
    3: [Fineness(0.22, 0.09, 0.8, 12), Fineness(0.15, 0.05, 0.7, 18)],
}

# By signature. DOLFINx's cache on disk does not save UFL's work, which would be most of a solve.
_compiled_forms = {}


class Answer(NamedTuple):
    """A solution at the quadrature points of a fitted mesh, and its totals."""

    points: np.ndarray
    weights: np.ndarray
    tags: np.ndarray
    u: np.ndarray
    """As (point, component)."""
    flux: np.ndarray
    """β∇u or the stress, with a row for each point."""
    totals: dict[str, np.ndarray]
    """What enters through each surface that has a condition, and under "bodies" into them."""


class Errors(NamedTuple):
    """The relative distances of an answer from the reference."""

    u: float
    flux: float
    totals: float


def reference(problem, level, solve=None):
    """The answer, and bounds on its errors. `solve` takes the cells, in place of `Fitted`."""
    solve = solve or (lambda cells: Fitted(problem, cells).solve())
    quadratic, cubic = fitted_cells(problem, LEVELS[problem.dim][level])
    (rough, gradient), (answer, _) = solve(quadratic), solve(cubic)
    # Curved cells of the two orders put their points in slightly different places.
    moved = np.einsum("pca,pa->pc", gradient, answer.points - rough.points)
    return answer, errors_of(rough._replace(u=rough.u + moved), answer)


def errors_of(answer, true):
    """Totals are measured against the largest, or the mean flux through a section if larger."""

    def relative(values, exact):
        squares = [true.weights @ (v**2).sum(axis=1) for v in (values - exact, exact)]
        return float(np.sqrt(squares[0] / squares[1]))

    through = true.weights @ np.linalg.norm(true.flux, axis=1) / np.ptp(true.points, axis=0).max()
    scale = max(through, *map(np.linalg.norm, true.totals.values()))
    totals = np.max([np.linalg.norm(answer.totals[s] - true.totals[s]) for s in answer.totals])
    return Errors(relative(answer.u, true.u), relative(answer.flux, true.flux), totals / scale)


class Fitted:
    """Holes have no cells, and with a contact resistance the bodies have nodes of their own."""

    def __init__(self, problem, cells):
        self.problem, self.elastic = problem, problem.physics == "elasticity"
        solid = np.isin(cells.tags, [tag for tag, m in problem.materials.items() if not m.hole])
        beyond, nodes, x = _beyond_facets(problem, cells), cells.nodes, problem.placed(cells.x)
        self.resisting = any(material.resistance for material in problem.materials.values())
        if self.resisting:
            nodes, x = nodes + len(x) * (cells.tags > 0)[:, None], np.vstack([x, x])
        self.mesh = cells._replace(x=x, nodes=nodes[solid]).mesh()
        self.mesh.topology.create_connectivity(problem.dim - 1, problem.dim)
        self.rows = np.asarray(self.mesh.topology.original_cell_index)
        self.tags, self.beyond = cells.tags[solid][self.rows], beyond[solid][self.rows]

        self.size = problem.dim if self.elastic else 1
        self.shape = (problem.dim,) if self.elastic else ()
        self.space = fem.functionspace(self.mesh, ("Lagrange", cells.order, self.shape))
        self.trial, self.test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.u, self.normal = fem.Function(self.space), ufl.FacetNormal(self.mesh)
        self.dx = ufl.dx(self.mesh, degree=2 * cells.order + 1)
        self.ds = ufl.ds(self.mesh, degree=2 * cells.order + 2)(1)
        self.x = ufl.SpatialCoordinate(self.mesh) - self.constant(problem.middle)
        self.modulus, self.source, self.extra = map(self.by_tag, ("modulus", "source", "extra"))
        self.poisson = self.cellwise({tag: m.poisson for tag, m in problem.materials.items()})
        self.thin = self.constant(problem.plane_stress)

    def solve(self):
        """The answer, and the gradient of u at its points."""
        u, v, conditions = self.trial, self.test, self.problem.conditions
        work, load = ufl.inner(self.flux(u), ufl.grad(v)), ufl.inner(self.source, v)
        if self.elastic:
            load += self.thermal_pressure() * ufl.div(v)
        else:
            work += self.extra * u * v
        A, b = self.assemble(work * self.dx), self.assemble(load * self.dx)
        if self.resisting:
            A += self.contact()

        loads, held, values = {}, {}, self.u.x.array
        for name, condition in conditions.items():
            facets = self.facets(name)
            if condition.kind == "fixed":
                held[name] = self.hold(condition, facets)
            else:
                loads[name] = transfer, supply = self.surface_load(name, condition, facets)
                A, b = A + transfer, b + supply
        free = np.flatnonzero(sum(held.values(), np.zeros(len(b))) == 0)
        values[free] = inverse(A[free][:, free], "cholesky")((b - A @ values)[free])

        nodal = {name: supply - transfer @ values for name, (transfer, supply) in loads.items()}
        nodal |= self.shared(A @ values - b, held)
        absorbed = -self.source if self.elastic else self.extra * self.u - self.source
        return self.sampled(self.totals(nodal, absorbed))

    def totals(self, nodal, absorbed):
        """The sums of what enters at the nodes, and what bodies that lie inside absorb."""
        v, conditions = self.test, self.problem.conditions
        if not self.problem.reaches_wall and not any("body" in name for name in conditions):
            inside = self.cellwise({tag: tag > 0 for tag in self.problem.materials})
            nodal["bodies"] = self.assemble(inside * ufl.inner(absorbed, v) * self.dx)
        return {name: f.reshape(-1, self.size).sum(0) for name, f in nodal.items()}

    def flux(self, u):
        if not self.elastic:
            return self.modulus * ufl.grad(u)
        young, nu = self.modulus, self.poisson
        lame = young * nu / (1 + nu) / (1 - (2 - self.thin) * nu)
        return young / (1 + nu) * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(self.size)

    def thermal_pressure(self):
        return self.modulus * self.extra / (1 - (2 - self.thin) * self.poisson)

    def whole_flux(self):
        if not self.elastic:
            return self.flux(self.u)
        return self.flux(self.u) - self.thermal_pressure() * ufl.Identity(self.size)

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, float))

    def cellwise(self, by_tag):
        table = np.array([by_tag[tag] for tag in range(len(by_tag))], float)
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0, table.shape[1:])))
        function.x.array[:] = table[self.tags].ravel()
        return function

    def by_tag(self, name):
        data = {tag: getattr(material, name) for tag, material in self.problem.materials.items()}
        values = {tag: datum.value for tag, datum in data.items()}
        if name == "modulus" and not self.elastic:
            unit = np.eye(self.problem.dim)
            values = {tag: v if np.ndim(v) else v * unit for tag, v in values.items()}
        values, slopes = self.cellwise(values), self.cellwise({t: d.slope for t, d in data.items()})
        return values * (1 + ufl.dot(slopes, self.x)) ** 2

    def facets(self, name, in_walls=True):
        """Pairs of a cell and its side. A solid's are its own, also where it lies in a wall."""
        if name in SIDES:
            return np.argwhere(self.beyond == -1 - SIDES.index(name))
        materials, own = self.problem.materials, self.tags[:, None]
        tags = list(materials)[1:] if name == "body" else [int(name.removeprefix("body."))]
        holes = [tag for tag in tags if materials[tag].hole]
        of_solids = np.isin(own, tags) & (self.beyond <= 0 if in_walls else self.beyond == 0)
        return np.argwhere(of_solids | ((own == 0) & np.isin(self.beyond, holes)))

    def nodes_on(self, facets):
        closures = self.space.element.basix_element.entity_closure_dofs[self.problem.dim - 1]
        local = np.array(closures)[facets[:, 1]]
        return np.unique(np.take_along_axis(self.space.dofmap.list[facets[:, 0]], local, axis=1))

    def hold(self, condition, facets):
        """Write a fixed value into u; returns a mask of the unknowns that it holds."""
        held, datum = np.zeros((len(self.u.x.array) // self.size, self.size), bool), condition.value
        held[self.nodes_on(facets)] = condition.held
        x = self.space.tabulate_dof_coordinates()[:, : self.problem.dim] - self.problem.middle
        values = datum.offset + np.outer((1 + x @ datum.slope) ** 2, datum.value)
        self.u.x.array[held.ravel()] = values[held]
        return held.ravel()

    def mass(self, facets):
        return self.assemble(ufl.inner(self.trial, self.test) * self.ds, facets)

    def surface_load(self, name, condition, facets):
        """The matrix and the vector, of which the latter less the former times u enters."""
        datum = condition.value
        density = self.constant(datum.value)
        density *= (1 + ufl.dot(self.constant(datum.slope), self.x)) ** 2
        if condition.kind == "pressure":
            # On the surface of a solid body, too, it pushes the outer material away.
            sign = {tag: 1 if tag and name not in SIDES else -1 for tag in self.problem.materials}
            density *= self.cellwise(sign) * self.normal
        supply = self.assemble(ufl.inner(density, self.test) * self.ds, facets)
        transfer = condition.transfer * self.mass(facets)
        if condition.kind == "convection":
            supply = condition.transfer * supply + transfer @ np.full(len(supply), datum.offset)
        return transfer, supply

    def contact(self):
        """The integral of [u][v] / R."""
        x = self.space.tabulate_dof_coordinates()
        outer = self.nodes_on(np.argwhere((self.tags[:, None] == 0) & (self.beyond > 0)))
        matrix = sp.csr_matrix((self.size * len(x),) * 2)
        for tag, material in self.problem.materials.items():
            if tag and not material.hole and len(facets := self.facets(f"body.{tag}", False)):
                inner = self.nodes_on(facets)
                twins = outer[KDTree(x[outer]).query(x[inner])[1]]
                across = sp.csr_matrix((np.ones(len(inner)), (inner, twins)), (len(x), len(x)))
                jump = sp.kron(sp.eye(len(x)) - across, sp.eye(self.size), format="csr")
                matrix += jump.T @ self.mass(facets) @ jump / material.resistance
        return matrix

    def shared(self, reactions, held):
        """Where held surfaces meet, each takes its own flux of u, and an equal part of the rest."""
        entering = ufl.inner(ufl.dot(self.whole_flux(), self.normal), self.test) * self.ds
        own = {name: held[name] * self.assemble(entering, self.facets(name)) for name in held}
        rest = (reactions - sum(own.values())) / np.maximum(sum(held.values()), 1)
        return {name: own[name] + held[name] * rest for name in held}

    def assemble(self, form, facets=None):
        """A NumPy vector or a SciPy matrix."""
        compiled = _compiled_forms.get(form.signature())
        if compiled is None:
            compiled = _compiled_forms[form.signature()] = fem.compile_form(MPI.COMM_SELF, form)
        compiled.ufl_form, domains = form, {}
        if facets is not None:
            domains[fem.IntegralType.exterior_facet] = [(1, facets.astype(np.int32).ravel())]
        data = [{item: item for item in items} for items in (form.coefficients(), form.constants())]
        spaces = [self.space] * len(form.arguments())
        bound = fem.create_form(compiled, spaces, self.mesh, domains, *data)
        if len(spaces) == 1:
            return fem.assemble_vector(bound).array.copy()
        return fem.assemble_matrix(bound).to_scipy().tocsr().copy()

    def sampled(self, totals):
        # The default rule has points on a tetrahedron's edges, where the field may jump.
        rule = basix.QuadratureType.xiao_gimbutas
        points, weights = basix.make_quadrature(self.mesh.basix_cell(), 4, rule)
        cells = np.argsort(self.rows).astype(np.int32)

        def at_points(expression):
            values = fem.Expression(expression, points, comm=MPI.COMM_SELF).eval(self.mesh, cells)
            return values.reshape(len(cells) * len(points), -1)

        volumes = at_points(abs(ufl.JacobianDeterminant(self.mesh)))[:, 0]
        answer = Answer(
            points=at_points(ufl.SpatialCoordinate(self.mesh)),
            weights=volumes * np.tile(weights, len(cells)),
            tags=self.tags[cells].repeat(len(points)),
            u=at_points(self.u),
            flux=at_points(self.whole_flux()),
            totals=totals,
        )
        return answer, at_points(ufl.grad(self.u)).reshape(len(volumes), self.size, -1)


def _beyond_facets(problem, cells):
    """For each side of each cell, the tag of the neighbour, or -1 less the index in SIDES."""
    corners = cells.nodes[:, basix.topology(basix.CellType[cells.cell])[problem.dim - 1]]
    keys = np.sort(corners.reshape(-1, problem.dim), axis=1)
    _, facet, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    own = cells.tags.repeat(problem.dim + 1)
    neighbour = np.bincount(facet, own).astype(int)[facet] - own
    x = cells.x[keys]
    from_walls = np.abs(np.stack([x, problem.extent - x], axis=-1)).max(axis=1)
    wall = from_walls.reshape(len(x), -1).argmin(axis=1)
    return np.where(counts[facet] == 2, neighbour, -1 - wall).reshape(len(cells.nodes), -1)


def inverse(A, kind):
    """What solves with a SciPy matrix, by its "cholesky" or "lu" factors."""
    A = A.sorted_indices()
    matrix = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data), comm=MPI.COMM_SELF)
    factor = PETSc.PC().create(MPI.COMM_SELF)
    factor.setOperators(matrix)
    factor.setType(kind)
    factor.setFactorSolverType("mumps")
    x, load = matrix.createVecs()

    def solve(b):
        load.array[:] = b
        factor.apply(load, x)
        return x.array.copy()

    return solve
