"""Problems with exact solutions for the sharp method, and the errors of ours against them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import fdal_dolfinx as fdal

RADIUS = 0.3
CENTRE = np.array([0.013, -0.021, 0.017])


class Errors(NamedTuple):
    field: float
    """In [-0.6, 0.6]^d outside the body, relative to the body's disturbance."""
    inside: float
    """Of the flux or stress in the body, relative; NaN for a hole."""
    cycles: int


def round_body(comm, dim, cells, ratio=1.0, order=1, simplex=False, centre=CENTRE):
    """The test's disk or ball, with boundary cells at most `ratio` times the background's."""
    coarsest = RADIUS * np.pi / 2 / (2 / cells)
    refinements = max(int(np.ceil(np.log2(coarsest / ratio))), 0)
    make = fdal.disk_mesh if dim == 2 else fdal.ball_mesh
    return make(comm, centre[:dim], RADIUS, refinements, order=order, simplex=simplex)


@dataclass
class Inclusion:
    """A conducting disk or ball in a unit gradient along x, with β = 1 around it."""

    dim: int
    beta2: float
    resistance: float = 0.0
    centre: np.ndarray = None

    def __post_init__(self):
        self.centre = CENTRE[: self.dim] if self.centre is None else self.centre
        # The resistance and the body conduct in series.
        apparent = self.beta2 / (1 + self.resistance * self.beta2 / RADIUS)
        self.strength = (apparent - 1) / (apparent + self.dim - 1)
        self.inner_flux = -apparent * (1 - self.strength) * np.eye(self.dim)[0]

    def far(self, y):
        return y[:, 0]

    def outside(self, y):
        return y[:, 0] * (1 - self.strength * (RADIUS / np.linalg.norm(y, axis=1)) ** self.dim)

    def problem(self, background, body, **options):
        if self.resistance:
            options["contact_resistance"] = self.resistance
        bcs = {"all": lambda x: self.outside(np.asarray(x)[: self.dim].T - self.centre)}
        options = {"method": "sharp", **options}
        return fdal.diffusion(background, body, 1.0, self.beta2, bcs=bcs, **options)

    def inner(self, solution, points):
        return solution.flux_at(points), self.inner_flux


@dataclass
class ElasticInclusion:
    """A disk in plane strain under a pull along x, `jump` times as stiff; Kirsch's hole at 0.

    From the complex potentials in Muskhelishvili, Some basic problems of the mathematical theory
    of elasticity, section 58.
    """

    jump: float
    mu: float = 1.0
    lmbda: float = 1.5
    dim = 2
    centre = CENTRE[:2]

    def __post_init__(self):
        self.kappa = kappa = (self.lmbda + 3 * self.mu) / (self.lmbda + self.mu)
        self.swelling = (kappa - 1) * (self.jump - 1) / (2 * self.jump + kappa - 1)
        self.shearing = (self.jump - 1) / (1 + kappa * self.jump)
        mean = self.jump * (kappa + 1) / (2 * self.jump + kappa - 1) / 2
        deviator = self.jump * (kappa + 1) / (1 + kappa * self.jump) / 2
        self.inner_stress = np.diag([mean + deviator, mean - deviator])

    def _displacement(self, y, swelling, shearing):
        z, square = y @ [1, 1j], RADIUS**2
        phi, slope = z / 4 - shearing * square / (2 * z), 1 / 4 + shearing * square / (2 * z**2)
        psi = -z / 2 + swelling * square / (2 * z) - shearing * square**2 / (2 * z**3)
        u = (self.kappa * phi - z * np.conj(slope) - np.conj(psi)) / (2 * self.mu)
        return np.column_stack([u.real, u.imag])

    def far(self, y):
        return self._displacement(y, 0, 0)

    def outside(self, y):
        return self._displacement(y, self.swelling, self.shearing)

    def problem(self, background, body, **options):
        bcs = {"all": lambda x: self.outside(np.asarray(x)[:2].T - self.centre).T}
        moduli = self.mu, self.lmbda, self.jump * self.mu, self.jump * self.lmbda
        options = {"method": "sharp", **options}
        return fdal.elasticity(background, body, *moduli, bcs=bcs, **options)

    def inner(self, solution, points):
        return solution.stress_at(points), self.inner_stress


@dataclass
class SwollenBall:
    """An elastic disk or ball, `jump` times as stiff, in a uniform expansion: Lamé's solution."""

    dim: int
    jump: float
    compliance: float = 0.0
    mu: float = 1.0
    lmbda: float = 1.5

    def __post_init__(self):
        self.centre = CENTRE[: self.dim]
        bulk, shear = self.dim * self.lmbda + 2 * self.mu, 2 * (self.dim - 1) * self.mu
        apparent = self.jump * bulk / (1 + self.compliance * self.jump * bulk / RADIUS)
        self.strength = (bulk - apparent) / (apparent + shear)
        self.inner_stress = apparent * (1 + self.strength) * np.eye(self.dim)

    def far(self, y):
        return y

    def outside(self, y):
        return y * (1 + self.strength * (RADIUS / np.linalg.norm(y, axis=1)[:, None]) ** self.dim)

    def problem(self, background, body, **options):
        if self.compliance:
            options["contact_resistance"] = self.compliance
        bcs = {"all": lambda x: self.outside(np.asarray(x)[: self.dim].T - self.centre).T}
        moduli = self.mu, self.lmbda, self.jump * self.mu, self.jump * self.lmbda
        options = {"method": "sharp", **options}
        return fdal.elasticity(background, body, *moduli, bcs=bcs, **options)

    def inner(self, solution, points):
        return solution.stress_at(points), self.inner_stress


def errors_of(case, solution, samples=20_000):
    """Root mean squares over seeded random points, the same on every rank."""
    rng = np.random.default_rng(0)
    y = rng.uniform(-0.6, 0.6, (samples, case.dim)) - case.centre
    y = y[np.linalg.norm(y, axis=1) > RADIUS]
    exact = case.outside(y)
    disturbance = np.linalg.norm(exact - case.far(y)) or np.linalg.norm(exact)
    field = np.linalg.norm(solution.at(y + case.centre) - exact) / disturbance

    y = rng.uniform(-RADIUS, RADIUS, (samples // 5, case.dim))
    # Points between a straight facet and the sphere are not in the meshed body.
    y = y[solution.physical.values(y + case.centre).in_body & (np.linalg.norm(y, axis=1) < RADIUS)]
    found, exact = case.inner(solution, y + case.centre)
    with np.errstate(invalid="ignore"):
        inside = np.linalg.norm(found - exact) / np.sqrt(len(y)) / np.linalg.norm(exact)
    return Errors(float(field), float(inside), solution.report["cycles"])


def measure(case, comm, cells, degree=1, ratio=1.0, order=None, triangles=False, **options):
    """Solve on [-1, 1]^d; the body is curved for degree 2."""
    background = fdal.box_mesh(comm, [-1] * case.dim, [1] * case.dim, cells, simplex=triangles)
    body = round_body(comm, case.dim, cells, ratio, order or degree, centre=case.centre)
    with case.problem(background, body, degree=degree, **options) as problem:
        return errors_of(case, problem.solve())


def square_array(comm, fraction, beta2, cells=64):
    """The effective conductivity of disks in a square array, from the heat through one cell."""
    background = fdal.box_mesh(comm, [0, 0], [1, 1], cells)
    body = fdal.disk_mesh(comm, [0.5, 0.5], np.sqrt(fraction / np.pi), 4, order=2)
    bcs = {"xmin": 1, "xmax": 0}
    with fdal.diffusion(background, body, 1, beta2, bcs=bcs, method="sharp", degree=2) as problem:
        return problem.solve().side_flux["xmin"]
