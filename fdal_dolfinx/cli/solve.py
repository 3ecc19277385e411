"""`fdal solve`: from the mesh of a body to a report, fields and a picture, by either method."""

from __future__ import annotations

import math
import time
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.cli.arguments import COMMA_ADVICE
from fdal_dolfinx.cli.console import say
from fdal_dolfinx.cli.marching import check_time_options, march
from fdal_dolfinx.cli.meshes import (
    checked_corners,
    corners_around,
    mesh_text,
    read_background,
    read_body,
)
from fdal_dolfinx.cli.problem import ProblemReader, Tagged
from fdal_dolfinx.cli.results import check_paths, check_picture_options, deliver, options_in_force
from fdal_dolfinx.cli.shapes import read_shapes
from fdal_dolfinx.errors import InputError, SharpMethodError
from fdal_dolfinx.geometry.facets import exterior_facets
from fdal_dolfinx.geometry.overlap import find_contact
from fdal_dolfinx.geometry.points import evaluate
from fdal_dolfinx.meshes.cells import CellMaps, is_simplex
from fdal_dolfinx.meshes.components import label_bodies
from fdal_dolfinx.meshes.refine import halved
from fdal_dolfinx.methods.registry import METHODS
from fdal_dolfinx.output.report import numbers_text
from fdal_dolfinx.physics.diffusion import diffusion
from fdal_dolfinx.physics.elasticity import elasticity
from fdal_dolfinx.physics.elements import element_family
from fdal_dolfinx.physics.heat.problem import HeatProblem
from fdal_dolfinx.studies.sizing import (
    Box,
    Discretisation,
    Outline,
    check_memory,
    choose_box,
    mesh_box,
)
from fdal_dolfinx.support.parallel import global_max, global_min

_SECONDS_BETWEEN_LINES = 2.0
_TITLES = {"sharp": "the sharp method", "dlm": "FD-DLM"}

# The body's cells over the background's. At 1 the flux through a stiff bar can be 24% too small.
_LARGEST_RATIO = 0.8
_MOST_CELLS = 500_000


@dataclass(frozen=True)
class Choice:
    """A method and its elements."""

    method: str
    degree: int
    reason: str
    element: str | None = None
    may_fall_back: bool = False
    """Whether FD-DLM may take over where the sharp method does not apply."""

    @property
    def arguments(self) -> dict[str, Any]:
        """What `diffusion` and `elasticity` take for it."""
        if self.method == "sharp":
            return {"method": "sharp", "degree": self.degree}
        element = self.element or ("Q1-Q1-Q1", "Q2-Q2-Q0")[self.degree - 1]
        return {"method": "dlm", "element": element}

    def __str__(self) -> str:
        return f"{_TITLES[self.method]} of degree {self.degree} ({self.reason})"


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
    choice = _choose_method(args)
    check_paths(args, inputs=[*args.bodies, args.background])
    check_time_options(args)
    command = _Command(args, choice)
    try:
        command.solve(choice)
    except SharpMethodError as error:
        if not choice.may_fall_back or command.shapes:
            raise
        reason = error.reason[0].lower() + error.reason[1:]
        try:
            command.solve(Choice("dlm", choice.degree, reason), fallen_back=True)
        except InputError as second:
            raise InputError(f"{error} FD-DLM does not apply either: {second}") from None


class _Command:
    """The meshes and the problem that the options describe, to be solved by either method."""

    def __init__(self, args: Namespace, choice: Choice) -> None:
        self._args, self._progress = args, _Progress()
        stage, detail = self._progress.stage, self._progress.detail
        stage(f"Reading {', '.join(map(str, args.bodies))}")
        self.shapes = read_shapes(args, "FD-DLM" if choice.method == "dlm" else None)
        if self.shapes:
            self._body: Any = self.shapes.shapes
            tagged = Tagged(self.shapes)
        else:
            self._body, tags = read_body(args)
            detail(mesh_text(self._body, tags))
            tagged = Tagged(self._body, tags)
        self._dim = tagged.dim
        around = None
        if args.background:
            stage(f"Reading {args.background}")
            self._given, given_tags = read_background(args)
            detail(mesh_text(self._given, given_tags))
            around = Tagged(self._given, given_tags, "background")
        self._reader = ProblemReader(args, tagged, detail, around)
        self._reader.read_materials()
        self._reader.read_loads()

    def solve(self, choice: Choice, fallen_back: bool = False) -> None:
        """Solve, print the summary and write the files."""
        args, body, stage = self._args, self._body, self._progress.stage
        stage(f"Taking {choice}")
        components, data = self._reader.components, dict(self._reader.arguments)
        physics = diffusion if components == 1 else elasticity
        space = Discretisation(self._dim, choice.degree, components, sharp=choice.method == "sharp")
        background, keys = self._background(space)
        probes = _checked_probes(args.probe, background)
        check_picture_options(args, background, components)

        for _ in range(_halvings_for_contact(body, background) if fallen_back else 0):
            stage("Halving the body's cells, so that the background joins the parts that touch")
            body, data["tags"] = halved(body, data["tags"])
            self._check_memory(background, body, space)

        stage(f"Assembling {physics.__name__}")
        data |= choice.arguments
        data.update(
            preconditioner=args.preconditioner, rtol=args.rtol, estimate_error=args.estimate
        )
        with options_in_force(args.petsc), physics(background, body, **data) as problem:
            if args.until and isinstance(problem, HeatProblem):
                solution = march(problem, args, self._reader.initial, probes, keys, stage)
            else:
                stage(f"Setting up the solver for {sum(problem.blocks.sizes):,} unknowns")
                problem.ksp.setMonitor(self._progress.iteration)
                stage("Solving")
                solution = problem.solve(tolerance=args.tolerance, progress=stage)
            if keys["cells"]:
                halvings = len(solution.report.get("refinements", [None])) - 1
                keys["cells"] = [count * 2**halvings for count in keys["cells"]]
            rows, keys["probes"] = {}, []
            for point, u in zip(probes, solution.at(probes) if len(probes) else [], strict=True):
                void = np.isnan(u).any()
                keys["probes"].append({"point": point, "u": None if void else u})
                rows[f"u{numbers_text(point)}"] = (
                    "none: it is in a hole" if void else numbers_text(u)
                )
            title = ", ".join(path.name for path in args.bodies)
            deliver(solution, args, rows, keys, title=title, time=solution.time)

    def _background(self, space: Discretisation) -> tuple[Mesh, dict[str, Any]]:
        """The background, if the problem fits in memory, and what the report says about it."""
        args, body = self._args, self.shapes.outline if self.shapes else self._body
        if args.background:
            self._check_memory(self._given, body, space)
            return self._given, {"box": None, "cells": None}
        box = choose_box(body, self._corners(), args.cells, space)
        self._check_memory(box, body, space)
        capped = "; the cap on unknowns makes them larger than the body's (see --cells)"
        self._progress.stage(
            f"Meshing the box {numbers_text(box.lower, 4)} to {numbers_text(box.upper, 4)} with "
            f"{' x '.join(map(str, box.cells))} cells{capped if box.capped else ''}"
        )
        return mesh_box(MPI.COMM_WORLD, box, space), {
            "box": [box.lower, box.upper],
            "cells": box.cells,
        }

    def _corners(self) -> NDArray | None:
        """Those of the box, unless it is to be fitted around the body."""
        given, found, materials = self._args.box, self.shapes, self._reader.arguments
        if found is None:
            return corners_around(self._body, given) if given else None
        if given or found.box is not None:
            return checked_corners(given, self._dim) if given else found.box
        # A part alone is held where it meets the box.
        is_alone = materials.get("beta", materials.get("mu")) == 0
        return np.array([found.outline.lower, found.outline.upper]) if is_alone else None

    def _check_memory(
        self, background: Box | Mesh, body: Mesh | Outline, space: Discretisation
    ) -> None:
        if not self._args.ignore_memory:
            check_memory(MPI.COMM_WORLD, background, body, space, self._args.preconditioner)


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


def _choose_method(args: Namespace) -> Choice:
    """The sharp method, unless a flag asks for FD-DLM."""
    dlm_solvers = METHODS["dlm"].solvers.keys() - METHODS["sharp"].solvers.keys()
    for_dlm = _first_given(
        {
            "--method dlm": args.method == "dlm",
            "--element": args.element,
            f"--preconditioner {args.preconditioner}": args.preconditioner in dlm_solvers,
        }
    )
    for_sharp = _first_given(
        {
            "--method sharp": args.method == "sharp",
            "--contact-resistance": args.contact_resistance,
            "--preconditioner band": args.preconditioner == "band",
        }
    )
    if for_dlm and for_sharp:
        raise InputError(f"{for_dlm} is for FD-DLM and {for_sharp} for the sharp method. Drop one.")
    if args.element and args.degree:
        raise InputError("--element fixes the degree, so it does not go with --degree.")
    if for_dlm:
        degree = element_family(args.element).degree if args.element else args.degree or 1
        return Choice("dlm", degree, f"{for_dlm} asks for it", args.element)
    reason = f"{for_sharp} asks for it" if for_sharp else "the default"
    return Choice("sharp", args.degree or 1, reason, may_fall_back=not for_sharp)


def _first_given(flags: dict[str, object]) -> str | None:
    return next((flag for flag, given in flags.items() if given), None)


def _halvings_for_contact(body: Mesh, background: Mesh) -> int:
    """How often to halve the body's cells; never, unless parts of it touch. Collective.

    FD-DLM joins parts that share no nodes through the background's cells. Where those are finer
    than the parts', the background can bend between their nodes, which acts as a false resistance.
    """
    space, pairs = fem.functionspace(body, ("Lagrange", 1)), exterior_facets(body)
    if find_contact(space, label_bodies(space), pairs) is None:
        return 0
    dim, outer = body.topology.dim, CellMaps(background)
    # A simplex's longest edge is a diagonal of the grid that it stands for.
    longest = global_max(body.comm, CellMaps(body).lengths(pairs[:, 0]))
    size = longest / math.sqrt(dim) if is_simplex(body) else longest
    finest = global_min(body.comm, outer.spacings(np.arange(len(outer.nodes))))
    halvings = max(math.ceil(math.log2(size / (_LARGEST_RATIO * finest))), 0)
    if halvings and body.topology.index_map(dim).size_global * 2 ** (dim * halvings) > _MOST_CELLS:
        raise InputError(
            f"It joins parts that touch only if their cells are smaller than the background's, "
            f"which would take over {_MOST_CELLS:,} cells. Use fewer --cells, or STEP files."
        )
    return halvings
