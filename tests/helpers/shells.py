"""Thin round shells, and the exact fields around them."""

import itertools
from dataclasses import dataclass

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

import fdal_dolfinx as fdal
from helpers.exact import CENTRE

RADIUS = 0.55


def shell_mesh(comm, dim, radii, parts, order=2, centre=CENTRE):
    """Layers between radii: the surface of a square or cube in `parts` to an edge, made round."""
    shape = basix.CellType.quadrilateral if dim == 2 else basix.CellType.hexahedron
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, order, variant, shape=(dim,))
    local, cells = element.basix_element.points, []
    steps = itertools.product(range(len(radii) - 1), *[range(parts)] * (dim - 1))
    for (layer, *along), axis, sign in itertools.product(steps, range(dim), (-1, 1)):
        slopes = np.tan(np.pi / 2 * ((local[:, 1:] + along) / parts - 0.5))
        rays = np.insert(slopes, axis, sign, axis=1)
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        cells.append(np.column_stack([rays, layer + local[:, 0]]))
    every = np.vstack(cells)
    _, first, nodes = np.unique(every.round(9) + 0, axis=0, return_index=True, return_inverse=True)
    distances = np.interp(every[first, dim], np.arange(len(radii)), radii)
    x = centre[:dim] + every[first, :dim] * distances[:, None]
    own = slice(None if comm.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(
        comm, nodes.reshape(len(cells), -1)[own], ufl.Mesh(element), x[own]
    )


@dataclass
class Shell:
    """A shell of another material, with the outer one inside it too.

    In layer k the field is a[k] times a growing mode plus b[k] times a decaying one: for diffusion
    those of a uniform gradient, and for elasticity those of a uniform expansion.
    """

    dim: int
    thickness: float
    jump: float
    elastic: bool = False
    mu: float = 1.0
    lmbda: float = 1.5

    def __post_init__(self):
        dim, self.radii = self.dim, [RADIUS, RADIUS + self.thickness]
        growing, decaying = 1, 1 - dim
        if self.elastic:
            growing, decaying = dim * self.lmbda + 2 * self.mu, 2 * self.mu * (1 - dim)

        def value_and_flux(r, factor):
            return np.array([[1, r**-dim], [factor * growing, factor * decaying * r**-dim]])

        amounts = [np.array([1.0, 0.0])]
        for r, within, beyond in zip(self.radii, (1, self.jump), (self.jump, 1), strict=True):
            state = value_and_flux(r, within) @ amounts[-1]
            amounts.append(np.linalg.solve(value_and_flux(r, beyond), state))
        self.a, self.b = np.array(amounts).T / amounts[-1][0]

    def field(self, x, layer=None):
        y = x - CENTRE[: self.dim]
        r = np.linalg.norm(y, axis=1, keepdims=True)
        layer = np.searchsorted(self.radii, r) if layer is None else layer
        values = y * (self.a[layer] + self.b[layer] * r**-self.dim)
        return values if self.elastic else values[:, 0]

    def problem(self, comm, cells, degree, simplex=False, **options):
        background = fdal.box_mesh(comm, [-1] * self.dim, [1] * self.dim, cells, simplex=simplex)
        body = shell_mesh(comm, self.dim, self.radii, max(cells // 2, 2))
        bcs = {"all": lambda x: self.field(np.asarray(x)[: self.dim].T, layer=2).T}
        options = {"method": "sharp", "degree": degree, "estimate_error": False, **options}
        if self.elastic:
            moduli = self.mu, self.lmbda, self.jump * self.mu, self.jump * self.lmbda
            return fdal.elasticity(background, body, *moduli, bcs=bcs, **options)
        return fdal.diffusion(background, body, 1.0, self.jump, bcs=bcs, **options)

    def error(self, solution, samples=4000):
        """The root mean square over seeded points, relative to the shell's disturbance."""
        x = np.random.default_rng(0).uniform(-0.9, 0.9, (samples, self.dim))
        # The mesh's facets are not quite round.
        x = x[np.abs(np.linalg.norm(x - CENTRE[: self.dim], axis=1) - RADIUS) > 2e-3]
        exact, plain = self.field(x), Shell(self.dim, self.thickness, 1, self.elastic).field(x)
        return np.linalg.norm(solution.at(x) - exact) / np.linalg.norm(exact - plain)
