"""The problems of the robustness study, along the axes on which users leave the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl

import fdal_dolfinx as fdal

comm = MPI.COMM_WORLD


@dataclass
class Case:
    axis: str
    label: str
    make: Callable[..., fdal.InterfaceProblem]
    """Takes the solver's arguments."""
    elastic: bool = False
    methods: tuple[str, ...] = ("dlm", "sharp")


def box(cells, dim=2, simplex=False, length=1.0):
    return fdal.box_mesh(comm, [-length] * dim, [length] * dim, cells, simplex=simplex)


def turned(mesh, angle=0.4):
    """Off the axes, so that the two meshes share no pattern."""
    x = mesh.geometry.x
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    x[:, :2] = x[:, :2] @ rotation
    if mesh.geometry.dim == 3:
        x[:, 1:] = x[:, 1:] @ rotation
    return mesh


def block(cells, dim=2, simplex=False, length=1.0):
    """Three eighths of the background wide: 48 cells match a background of 128."""
    lower, upper = [-0.3 * length] * dim, [0.45 * length] * dim
    return turned(fdal.box_mesh(comm, lower, upper, cells, simplex=simplex))


def graded(mesh, strength=1.6):
    """The cells at the centre shrink and those at the sides grow, by a factor of 2.6 in all."""
    x = mesh.geometry.x
    half = np.max(comm.allgather(np.abs(x).max(initial=0)))
    x[:] = half * np.sinh(strength * x / half) / np.sinh(strength)
    return mesh


def jittered(mesh, cells):
    """Interior vertices move by up to a fifth of a cell, the same on every rank."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    noise = np.sin(np.outer(mesh.geometry.input_global_indices, [12.9898, 78.233, 37.719]) ** 2)
    x += (np.abs(x) < 1 - 1e-9).all(axis=1)[:, None] * 0.4 / cells * noise[:, : x.shape[1]]
    return mesh


def particles(per_side, refinements, dim=2, fill=0.7):
    """Equal particles, each shifted at random within its own square or cube."""
    half = 0.9 / per_side
    centres = (2 * np.indices((per_side,) * dim).reshape(dim, -1).T + 1) * half - 0.9
    centres += np.random.default_rng(0).uniform(-1, 1, centres.shape) * half * (1 - fill) * 0.999
    return (fdal.disk_mesh if dim == 2 else fdal.ball_mesh)(comm, centres, half * fill, refinements)


def by_particle(per_side, lowest, highest):
    """Another value, log-uniform, in each square of `particles`."""
    values = np.exp(np.random.default_rng(1).uniform(*np.log([lowest, highest]), (per_side,) * 2))
    return lambda x: values[tuple(((x[:2] + 0.9) / 1.8 * per_side).astype(int))]


def sliver(dim, cells):
    """A fibre in 2D, a plate in 3D, a fifth of a background cell thick, with stretched cells."""
    lower, upper = [-0.5] * (dim - 1) + [0.0], [0.5] * (dim - 1) + [0.4 / cells]
    return turned(fdal.box_mesh(comm, lower, upper, [cells // 4] * (dim - 1) + [1]))


def fibre3d(cells):
    width = 0.6 / cells
    return turned(fdal.box_mesh(comm, [-0.7, 0, 0], [0.7, width, width], [cells // 2, 1, 1]))


def methods_for(given):
    return ("dlm",) if "element" in given else ("dlm", "sharp")


def diffusion(axis, label, meshes, jump=1e4, **given):
    def make(**options):
        return fdal.diffusion(*meshes(), **{"beta2": jump, "f": 1, "f2": 2, **given}, **options)

    return Case(axis, label, make, methods=methods_for(given))


def elasticity(axis, label, meshes, jump=1e4, poisson=0.3, modulus=1.0, **given):
    def make(**options):
        background, body = meshes()
        lmbda = modulus * 2 * poisson / (1 - 2 * poisson)
        moduli = modulus, lmbda, jump * modulus, jump * lmbda
        load = (2, 1, 1)[: background.geometry.dim]
        return fdal.elasticity(background, body, *moduli, f=load, **given, **options)

    return Case(axis, label, make, elastic=True, methods=methods_for(given))


def pair(background_cells, body_cells, dim=2, **shape):
    return lambda: (box(background_cells, dim, **shape), block(body_cells, dim, **shape))


def paper_disk(level):
    return box(16 * 2**level), fdal.disk_mesh(comm, [0, 0], 0.3, level)


def cases(method):
    shared = [case for case in stiff_cases() if method in case.methods]
    return shared + (list(sharp_cases()) if method == "sharp" else [])


def stiff_cases():
    usual, usual3d = pair(128, 40), pair(24, 7, 3)
    for jump in (0.5, 1, 1.01, 10, 1e4, 1e7, 1e10):
        yield diffusion("jump", f"β₂/β = {jump:g}", usual, jump)
    for cells in (12, 24, 48, 96, 192):
        for jump in (1e3, 1e10):
            label = f"h₂/h = {48 / cells:g}, jump {jump:.0e}"
            yield diffusion("mesh ratio", label, pair(128, cells), jump)
    for level in (2, 3, 4, 5):
        yield diffusion("refinement", f"disk, level {level}", partial(paper_disk, level), 1e7)
    for label, meshes in {
        "graded background": lambda: (graded(box(128)), block(48)),
        "graded body": lambda: (box(128), graded(block(48))),
        "jittered triangles": lambda: (jittered(box(128, simplex=True), 128), block(40, 2, True)),
        "cells stretched 8:1": lambda: (box([256, 32]), block(24)),
        "thin fibre": lambda: (box(128), sliver(2, 128)),
    }.items():
        yield diffusion("meshes", label, meshes, 1e7)
    for side, refinements in ((2, 4), (8, 2), (16, 2), (32, 0)):
        meshes = lambda s=side, r=refinements: (box(192), particles(s, r))  # noqa: E731
        yield diffusion("bodies", f"{side**2} bodies", meshes, 1e7)
    crowded = lambda: (box(192), particles(32, 1, fill=0.99))  # noqa: E731
    yield diffusion("bodies", "1024 nearly touching", crowded, 1e7)
    yield diffusion("bodies", "1024 of jumps 1 to 1e10", crowded, by_particle(32, 1, 1e10))
    for length, beta in ((1, 1), (1e-6, 1e-9), (1e-6, 1e11), (1e3, 1e-9), (1e3, 1e11)):
        label = f"length {length:g}, β = {beta:g}"
        yield diffusion("units", label, pair(128, 40, length=length), 1e3 * beta, beta=beta)
    for label, given in {
        "β varies by 1e3": {"beta": lambda x: ufl.exp(3.45 * x[0])},
        "β₂ varies by 1e6": {"beta2": lambda x: 1e5 * ufl.exp(16 * x[0])},
        "tensors 100:1": {"beta": np.diag([1, 0.01]), "beta2": np.diag([1e2, 1e4])},
        "skew tensors 19:1": {"beta": [[1, 0.9], [0.9, 1]], "beta2": [[1e4, -9e3], [-9e3, 1e4]]},
        "reaction": {"reaction": 10, "reaction2": 1e3, "beta2": 1e10},
        "strong reaction": {"reaction": 1e4, "reaction2": 1e7, "beta2": 10},
        "pure Neumann": {"bcs": [], "f": lambda x: x[0], "f2": None, "beta2": 1e7},
    }.items():
        yield diffusion("coefficients", label, usual, **given)
    for element in ("Q1-Q1B-Q0", "Q2-Q2-Q0", "P1-P1-P1", "P1-P1B-P0", "P2-P2-P0"):
        for jump in (1, 1e10):
            meshes = pair(96, 30, simplex=element[0] == "P")
            yield diffusion("elements", f"{element}, jump {jump:g}", meshes, jump, element=element)
    for label, meshes in {
        "h₂/h = 1.3": usual3d,
        "h₂/h = 4": pair(32, 3, 3),
        "h₂/h = 0.25": pair(12, 18, 3),
        "tetrahedra": pair(24, 7, 3, simplex=True),
        "64 balls": lambda: (box(24, 3), particles(4, 0, 3)),
        "thin plate": lambda: (box(24, 3), sliver(3, 24)),
        "thin fibre": lambda: (box(24, 3), fibre3d(24)),
    }.items():
        yield diffusion("3D", label, meshes, 1e10)

    plane = pair(96, 30)
    for jump in (1, 10, 1e4, 1e10):
        yield elasticity("2D elasticity", f"jump {jump:g}", plane, jump)
    for label, meshes in {
        "h₂/h = 4": pair(96, 9),
        "h₂/h = 0.25": pair(48, 72),
        "jittered triangles": lambda: (jittered(box(96, simplex=True), 96), block(30, 2, True)),
        "256 bodies": lambda: (box(96), particles(16, 0)),
        "thin fibre": lambda: (box(96), sliver(2, 96)),
    }.items():
        yield elasticity("2D elasticity", label, meshes, 1e7)
    for element in ("Q1-Q1B-Q0", "Q2-Q2-Q0"):
        yield elasticity("2D elasticity", element, pair(64, 20), 1e7, element=element)
    yield elasticity("2D elasticity", "steel, µm", pair(96, 30, length=1e-6), modulus=8e10)
    for poisson in (0.45, 0.49, 0.499):
        yield elasticity("Poisson's ratio", f"2D, ν = {poisson}", plane, poisson=poisson)
    solid = pair(16, 5, 3)
    yield elasticity("Poisson's ratio", "3D, ν = 0.45", solid, poisson=0.45)
    for label, meshes, jump in (
        ("jump 10", solid, 10),
        ("jump 1e10", solid, 1e10),
        ("tetrahedra", pair(16, 5, 3, simplex=True), 1e7),
        ("27 balls", lambda: (box(16, 3), particles(3, 0, 3)), 1e7),
        ("thin plate", lambda: (box(16, 3), sliver(3, 16)), 1e7),
        ("thin fibre", lambda: (box(16, 3), fibre3d(16)), 1e7),
    ):
        yield elasticity("3D elasticity", label, meshes, jump)


def sharp_cases():
    """What only the sharp method takes: soft bodies, holes, contact resistance, its degree 2."""
    usual, plane, solid = pair(128, 40), pair(96, 30), pair(16, 5, 3)
    many = lambda: (box(192), particles(16, 2))  # noqa: E731
    for jump in (1e-2, 1e-6, 1e-12, 0):
        yield diffusion("soft", f"β₂/β = {jump:g}", usual, jump)
    for label, meshes in {
        "h₂/h = 4": pair(128, 12),
        "h₂/h = 0.25": pair(128, 192),
        "graded background": lambda: (graded(box(128)), block(48)),
        "jittered triangles": lambda: (jittered(box(128, simplex=True), 128), block(40, 2, True)),
        "256 bodies": many,
        "256 nearly touching": lambda: (box(192), particles(16, 2, fill=0.99)),
        "3D": pair(24, 7, 3),
        "3D, tetrahedra": pair(24, 7, 3, simplex=True),
        "3D, 27 balls": lambda: (box(24, 3), particles(3, 1, 3)),
    }.items():
        for jump in (1e-6, 0):
            yield diffusion("soft", f"{label}, jump {jump:g}", meshes, jump)
    mixed = by_particle(16, 1e-12, 1e10)
    yield diffusion("soft", "holes to 1e10, mixed", many, lambda x: mixed(x) * (mixed(x) > 1e-8))
    yield diffusion("soft", "pure Neumann, a hole", usual, 0, bcs=[], f=balanced_dipole)
    for resistance in (1e-6, 1e-1, 1e4):
        label = f"R = {resistance:g}"
        yield diffusion("contact", label, usual, contact_resistance=resistance)
        yield diffusion("contact", f"{label}, 256 bodies", many, contact_resistance=resistance)
    yield elasticity("contact", "elastic, R = 0.1", plane, contact_resistance=0.1)
    curved = lambda: (box(64), fdal.disk_mesh(comm, [0, 0], 0.3, 2, order=2))  # noqa: E731
    ball = lambda: (box(12, 3), fdal.ball_mesh(comm, [0, 0, 0], 0.5, 1, order=2))  # noqa: E731
    for jump in (0, 1e-6, 1, 1e10):
        yield diffusion("degree 2", f"curved, jump {jump:g}", curved, jump, degree=2)
        yield diffusion(
            "degree 2", f"triangles, jump {jump:g}", pair(96, 30, simplex=True), jump, degree=2
        )
    yield diffusion("degree 2", "64 bodies", lambda: (box(64), particles(8, 1)), 1e7, degree=2)
    yield diffusion("degree 2", "3D, curved", ball, 1e10, degree=2)
    for jump in (0, 1e7):
        yield elasticity("degree 2", f"elastic, jump {jump:g}", curved, jump, degree=2)
    yield elasticity("degree 2", "elastic, ν = 0.45", curved, poisson=0.45, degree=2)
    for label, meshes in {
        "2D": plane,
        "2D, 64 bodies": lambda: (box(96), particles(8, 1)),
        "3D": solid,
    }.items():
        for jump in (1e-6, 0):
            yield elasticity("soft elasticity", f"{label}, jump {jump:g}", meshes, jump)
        yield elasticity("soft elasticity", f"{label}, hole, ν = 0.45", meshes, 0, poisson=0.45)


def balanced_dipole(x):
    """A source and a sink in two corners, away from any body."""
    return np.where(np.abs(x[1]) > 0.8, np.sign(x[1]), 0.0)
