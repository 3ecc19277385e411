"""`fdal solve`: from the mesh of a body to a report, fields and a picture."""

from __future__ import annotations

import time
from argparse import Namespace
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.cli.arguments import COMMA_ADVICE
from fdal_dolfinx.cli.console import say
from fdal_dolfinx.cli.files import mesh_text, read_background, read_body
from fdal_dolfinx.cli.materials import Model, Regions, insulates
from fdal_dolfinx.cli.method import Choice, choose_method, halvings_for_contact
from fdal_dolfinx.cli.petsc import options_in_force
from fdal_dolfinx.cli.results import check_paths, check_picture_options, deliver
from fdal_dolfinx.cli.sizing import (
    BodySize,
    Box,
    Discretisation,
    check_memory,
    choose_box,
    mesh_box,
)
from fdal_dolfinx.errors import InputError, SharpMethodError
from fdal_dolfinx.geometry.points import evaluate
from fdal_dolfinx.meshes.refine import halved
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.physics.diffusion import diffusion
from fdal_dolfinx.physics.elasticity import elasticity

_SECONDS_BETWEEN_LINES = 2.0


class _Progress:
    """Prints each stage as it starts, and the iterations of a long solve."""

    def __init__(self) -> None:
        self._start = self._last = time.perf_counter()
        self._first_residual = 1.0

    def stage(self, text: str) -> None:
        self._last = time.perf_counter()
        say(f"[{self._last - self._start:5.1f} s] {text}")

    def detail(self, text: str) -> None:
        say(f"{'':12}{text}")

    def iteration(self, ksp: PETSc.KSP, number: int, residual: float) -> None:
        # A solver that goes on from an earlier attempt counts from zero again.
        if number == 0 and not ksp.getInitialGuessNonzero():
            self._first_residual = residual or 1.0
        if time.perf_counter() - self._last >= _SECONDS_BETWEEN_LINES:
            relative, target = residual / self._first_residual, ksp.getTolerances()[0]
            self.stage(
                f"  iteration {number}, relative residual {relative:.1e}, target {target:.1e}"
            )


def run(args: Namespace) -> None:
    """Solve the problem that the options describe. Collective."""
    if args.background and (args.box or args.cells):
        raise InputError("--background replaces the box, so it does not go with --box or --cells.")
    choice = choose_method(args)
    check_paths(args, inputs=[*args.bodies, args.background])
    progress = _Progress()
    progress.stage(f"Reading {', '.join(map(str, args.bodies))}")
    body, tags = read_body(args)
    progress.detail(mesh_text(body, tags))
    given = around = None
    if args.background:
        progress.stage(f"Reading {args.background}")
        given, given_tags = read_background(args)
        progress.detail(mesh_text(given, given_tags))
        around = Regions(given, given_tags, "background")
    model = Model(args, Regions(body, tags), progress.detail, around)
    model.read_materials()
    model.read_loads()
    try:
        _solve(args, choice, body, given, model, progress)
    except SharpMethodError as error:
        if not choice.may_fall_back:
            raise
        reason = error.reason[0].lower() + error.reason[1:]
        choice = Choice("dlm", choice.degree, reason, has_fallen_back=True)
        try:
            _solve(args, choice, body, given, model, progress)
        except InputError as second:
            raise InputError(f"{error} FD-DLM does not apply either: {second}") from None


def _solve(
    args: Namespace,
    choice: Choice,
    body: Mesh,
    given: Mesh | None,
    model: Model,
    progress: _Progress,
) -> None:
    progress.stage(f"Taking {choice}")
    physics, data = diffusion if model.components == 1 else elasticity, model.arguments
    sharp = choice.method == "sharp"
    space = Discretisation(body.geometry.dim, choice.degree, model.components, sharp)
    background, keys = _background(args, body, given, space, insulates(data), progress)
    probes = _checked_probes(args.probe, background)
    check_picture_options(args, background, space.components)

    for _ in range(halvings_for_contact(body, background) if choice.has_fallen_back else 0):
        progress.stage(
            "Halving the body's cells, so that the background joins the parts that touch"
        )
        body, tags = halved(body, data["tags"])
        data = {**data, "tags": tags}
        _check_memory(args, background, body, space)

    progress.stage(f"Assembling {physics.__name__}")
    settings = {**choice.arguments, "preconditioner": args.preconditioner, "rtol": args.rtol}
    settings["estimate_error"] = args.estimate
    with options_in_force(args.petsc), physics(background, body, **data, **settings) as problem:
        progress.stage(f"Setting up the solver for {sum(problem.blocks.sizes):,} unknowns")
        problem.ksp.setMonitor(progress.iteration)
        progress.stage("Solving")
        solution = problem.solve(tolerance=args.tolerance, progress=progress.stage)
        if keys["cells"]:
            halvings = len(solution.report.get("refinements", [None])) - 1
            keys["cells"] = [count * 2**halvings for count in keys["cells"]]
        found = list(zip(probes, solution.at(probes), strict=True)) if len(probes) else []
        keys["probes"] = [
            {"point": point, "u": None if np.isnan(value).any() else value}
            for point, value in found
        ]
        rows = {
            f"u{numbers_text(point)}": "none: it is in a hole"
            if np.isnan(value).any()
            else numbers_text(value)
            for point, value in found
        }
        deliver(solution, args, rows, keys, title=", ".join(p.name for p in args.bodies))


def _background(
    args: Namespace,
    body: Mesh,
    given: Mesh | None,
    space: Discretisation,
    soft: bool,
    progress: _Progress,
) -> tuple[Mesh, dict[str, Any]]:
    """The background, if the problem fits in memory, and what the report says about it."""
    if given:
        _check_memory(args, given, body, space)
        return given, {"box": None, "cells": None}

    box = choose_box(body, args.box, args.cells, space, soft)
    _check_memory(args, box, body, space)
    progress.stage(
        f"Meshing the box {numbers_text(box.lower, 4)} to {numbers_text(box.upper, 4)} with "
        f"{' x '.join(map(str, box.cells))} cells"
        + "; the cap on unknowns makes them larger than the body's (see --cells)"
        * box.capped
    )
    mesh = mesh_box(body.comm, box, space)
    return mesh, {"box": [box.lower, box.upper], "cells": box.cells}


def _check_memory(
    args: Namespace, background: Box | Mesh, body: Mesh, space: Discretisation
) -> None:
    if not args.ignore_memory:
        size = BodySize.of_mesh(body, space.degree)
        check_memory(body.comm, background, size, space, args.preconditioner)


def _checked_probes(points: list[list[float]], background: Mesh) -> NDArray:
    """Refuse a bad point before the solve, not after it."""
    dim = background.geometry.dim
    if any(len(point) != dim for point in points):
        raise InputError(
            f"The background is {dim}D, so each --probe takes {dim} coordinates."
            + f" {COMMA_ADVICE}" * any(len(point) > dim for point in points)
        )
    probes = np.reshape(points, (-1, dim))
    if points:
        zero = fem.Function(fem.functionspace(background, ("Lagrange", 1)))
        outside = probes[np.isnan(evaluate(zero, probes))]
        if len(outside):
            raise InputError(f"--probe {numbers_text(outside[0])} lies outside the background.")
    return probes
