"""Solves the problems of `differential.py --heat` on fitted meshes, with no code of the library.

Its methods differ from the library's too: Newton's with the whole derivative, plain Galerkin for a
flow, and in time backward Euler on the enthalpy, extrapolated from three step lengths. Quadratic
elements take steps twice as long as cubic ones, so their distance covers the error in time.
"""

import numpy as np
import scipy.sparse as sp
import ufl
from differential_cases import STEFAN_BOLTZMANN
from differential_reference import Fitted, inverse
from dolfinx import fem

# The fewest steps, by the elements' degree.
STEPS = {2: 4, 3: 8}
# By multiples of those, the weights that cancel the errors of first and second order.
EXTRAPOLATION = {1: 1 / 3, 2: -2, 4: 8 / 3}


def fitted_heat(problem, heat, cells):
    """The answer, and the gradient of u at its points."""
    if heat.thermal:
        return _stressed(problem, heat, cells).solve()
    fitted = _FittedHeat(problem, heat, cells)
    # A flow keeps a front sharp, which takes shorter steps.
    steps = STEPS[cells.order] * (3 if heat.flows else 1)
    return fitted.marched(steps) if heat.duration else fitted.steady()


def _stressed(problem, heat, cells):
    """The two meshes have the same cells, but their own nodes and order."""
    thermal, elastic = Fitted(heat.thermal, cells), Fitted(problem, cells)
    thermal.solve()
    given, theta = (
        fem.Function(fem.functionspace(f.mesh, ("DG", cells.order))) for f in (thermal, elastic)
    )
    given.interpolate(thermal.u)
    by_row = given.x.array[given.function_space.dofmap.list[np.argsort(thermal.rows)]]
    theta.x.array[theta.function_space.dofmap.list] = (
        by_row[elastic.rows] - heat.level
    ) / heat.span
    elastic.extra *= theta
    return elastic


class _FittedHeat(Fitted):
    """One form serves all kinds, with zeros for what a problem lacks."""

    def __init__(self, problem, heat, cells):
        super().__init__(problem, cells)
        self.heat, self.past = heat, fem.Function(self.space)
        self.rate, self.power, self.at_start = map(self.constant, (0, 1, 0))
        self.level, self.span = self.constant(heat.level), self.constant(heat.span)
        u, v, theta = self.u, self.test, self.theta(self.u)
        self.modulus *= 1 + self.part("conductivity_rise") * theta / ufl.sqrt(1 + theta**2)

        initial = self.part("initial")
        past = self.at_start * initial + (1 - self.at_start) * self.past
        self.stored = (self.enthalpy(u) - self.enthalpy(initial)) * v * self.dx
        self.absorbed = (
            self.rate * (self.enthalpy(u) - self.enthalpy(past))
            + self.part("capacity") * ufl.dot(self.part("velocity"), ufl.grad(u))
            + self.extra * u
            + self.part("sink") * theta**3
            - self.power * self.source
        )
        self.balance = (ufl.dot(self.flux(u), ufl.grad(v)) + self.absorbed * v) * self.dx
        self.emission = u * abs(u) ** 3 * v * self.ds
        self.slopes = [ufl.derivative(f, u, self.trial) for f in (self.balance, self.emission)]
        self.gather_conditions()

    def part(self, name):
        return self.cellwise({tag: getattr(part, name) for tag, part in self.heat.parts.items()})

    def theta(self, u):
        return (u - self.level) / self.span

    def enthalpy(self, u):
        """The integral of the capacity over u."""
        theta, rise = self.theta(u), self.part("capacity_rise")
        return self.part("capacity") * self.span * (theta + rise * ufl.sqrt(1 + theta**2))

    def gather_conditions(self):
        self.u.x.array[:] = self.heat.level
        count = len(self.u.x.array)
        self.held, self.loads, self.radiating = {}, {}, {}
        self.contacts = self.contact() if self.resisting else sp.csr_matrix((count, count))
        for name, condition in self.problem.conditions.items():
            facets = self.facets(name)
            if condition.kind == "fixed":
                self.held[name] = self.hold(condition, facets)
            elif condition.kind == "radiation":
                ambient = np.full(count, condition.value.offset + condition.value.value)
                received = self.mass(facets) @ ambient**4
                self.radiating[name] = facets, STEFAN_BOLTZMANN * condition.transfer, received
            else:
                self.loads[name] = self.surface_load(name, condition, facets)
        self.free = np.flatnonzero(sum(self.held.values(), np.zeros(count)) == 0)

    def entering(self):
        """By surface that is not held, what enters at each node."""
        nodal = {name: b - A @ self.u.x.array for name, (A, b) in self.loads.items()}
        for name, (facets, factor, received) in self.radiating.items():
            nodal[name] = factor * (received - self.assemble(self.emission, facets))
        return nodal

    def residual(self):
        inner = self.assemble(self.balance) + self.contacts @ self.u.x.array
        return inner - sum(self.entering().values())

    def inverse_jacobian(self):
        matrix = self.assemble(self.slopes[0]) + self.contacts
        for transfer, _ in self.loads.values():
            matrix += transfer
        for facets, factor, _ in self.radiating.values():
            matrix += factor * self.assemble(self.slopes[1], facets)
        return inverse(matrix[self.free][:, self.free], "lu")

    def settle(self, solve=None):
        """Newton's method. It keeps its factors while they converge fast, and returns them."""
        values, last = self.u.x.array, np.inf
        for _ in range(200):
            residual = self.residual()[self.free]
            if solve is None or np.abs(step := solve(residual)).max() > 0.4 * last:
                solve = self.inverse_jacobian()
                step = solve(residual)
            last, scale = np.abs(step).max(), max(self.heat.span, np.ptp(values) / 2)
            values[self.free] -= step * (scale / max(last, scale) if self.heat.nonlinear else 1)
            if last < 1e-7 * scale:
                return solve
        raise RuntimeError("The reference's Newton iteration has not converged.")

    def present_totals(self):
        return self.totals(self.entering() | self.shared(self.residual(), self.held), self.absorbed)

    def steady(self):
        self.settle()
        return self.sampled(self.present_totals())

    def marched(self, fewest):
        values, start = self.u.x.array, self.u.x.array.copy()
        field, totals = 0, {}
        for multiple, weight in EXTRAPOLATION.items():
            values[:] = start
            for name, total in self.backward_euler(multiple * fewest).items():
                totals[name] = totals.get(name, 0) + weight * total
            field = field + weight * values
        values[:] = field
        return self.sampled(totals)

    def backward_euler(self, steps):
        """The totals at the end, and the mean rate at which heat was stored."""
        self.rate.value, solve = steps / self.heat.duration, None
        for step in range(steps):
            self.at_start.value = float(step == 0)
            self.power.value = self.heat.switch if 2 * step >= steps else 1
            self.past.x.array[:] = self.u.x.array
            solve = self.settle(solve)
        stored = self.assemble(self.stored).sum(keepdims=True) / self.heat.duration
        return self.present_totals() | {"stored": stored}
