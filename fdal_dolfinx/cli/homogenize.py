"""`fdal homogenize`: from the particles of a periodic cell to its effective properties."""

from __future__ import annotations

import time
from argparse import Namespace
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.cli.console import UsageError, say
from fdal_dolfinx.cli.meshes import checked_corners, mesh_text, read_body
from fdal_dolfinx.cli.problem import ProblemReader, Tagged
from fdal_dolfinx.cli.results import (
    check_paths,
    check_picture_options,
    options_in_force,
    warn_of_unused_options,
    write_views,
)
from fdal_dolfinx.cli.shapes import Shapes, read_shapes
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.borders import NO_TAG
from fdal_dolfinx.output.report import numbers_text, properties_summary, write_properties
from fdal_dolfinx.physics.model import Body
from fdal_dolfinx.reading import CellTags
from fdal_dolfinx.reading.particles import check_radii
from fdal_dolfinx.studies.effective import effective_conductivity, effective_stiffness
from fdal_dolfinx.studies.effective.cases import LoadCases
from fdal_dolfinx.studies.effective.homogenize import EffectiveProperties
from fdal_dolfinx.studies.sizing import (
    Discretisation,
    check_memory,
    choose_periodic_box,
    mesh_box,
    resolving_box,
)


def run(args: Namespace) -> None:
    """Homogenize the cell that the options describe. Collective."""
    start = time.perf_counter()
    say(f"Reading {', '.join(map(str, args.bodies))}")
    found = read_shapes(args)
    corners = _corners(args, found)
    dim, elastic = corners.shape[1], not (args.beta or args.beta2)
    space = Discretisation(dim, args.degree or 2, components=dim if elastic else 1, sharp=True)
    cases = {name: _options_of_case(args, name) for name in LoadCases(dim, elastic).names}
    for case in cases.values():
        check_paths(case, inputs=args.bodies)

    body, tagged = _body(args, found, corners)
    sized = found.outline if found else body
    box = choose_periodic_box(sized, corners, args.cells, space)
    if found and box.capped and not args.degree:
        space = replace(space, degree=1)
        box = resolving_box(found.outline, corners)
    if not args.ignore_memory:
        check_memory(MPI.COMM_WORLD, box, sized, space, args.preconditioner)
    background, cells = mesh_box(MPI.COMM_WORLD, box, space), box.cells
    check_picture_options(args, background, space.components)
    reader = ProblemReader(args, tagged, lambda line: say(f"  {line}"))
    reader.read_materials(tensors=True)
    phases: Any = tagged.tags and CellTags(tagged.tags, {"body": NO_TAG, **tagged.tags.names})
    effective = effective_stiffness if elastic else effective_conductivity
    grid = " x ".join(map(str, cells))
    say(f"Solving {len(cases)} load cases on {grid} cells of degree {space.degree}")
    with options_in_force(args.petsc):
        result = effective(
            background,
            body,
            **(reader.arguments | {"tags": phases}),
            degree=space.degree,
            estimate_error=not args.no_estimate,
            preconditioner=args.preconditioner,
            rtol=args.rtol,
            progress=lambda text: say(f"[{time.perf_counter() - start:5.1f} s] {text}"),
        )
        if found:
            _note_overlap(found, result, corners)
        say(properties_summary(result))
        keys = {"box": corners, "cells": cells, "degree": space.degree}
        keys |= {"seconds": time.perf_counter() - start, "unused_options": warn_of_unused_options()}
    for name, case in cases.items():
        write_views(result.solutions[name], case, f"{args.bodies[0].name}, load case {name}")
    if args.json:
        write_properties(result, args.json, keys)
        say(f"Wrote {args.json}.")


def _options_of_case(args: Namespace, case: str) -> Namespace:
    picture = args.plot and args.plot.parent / f"{args.plot.stem}-{case}{args.plot.suffix}"
    return Namespace(**vars(args) | {"output": args.output and args.output / case, "plot": picture})


def _corners(args: Namespace, found: Shapes | None) -> NDArray:
    """Those that --box gives, or else a table's own."""
    if args.box:
        return checked_corners(args.box)
    if found is None or found.box is None:
        raise UsageError(
            f"{args.bodies[0]} gives no box, so --box is required: the cell's lower, then its "
            "upper corner."
        )
    say(f"  its box is {numbers_text(found.box[0])} to {numbers_text(found.box[1])}")
    return found.box


def _body(args: Namespace, found: Shapes | None, corners: NDArray) -> tuple[Body, Tagged]:
    body, tags = (found, None) if found else read_body(args)
    if isinstance(body, Mesh):
        say(f"  {mesh_text(body, tags)}")
    tagged = Tagged(body, tags)
    if tagged.dim != corners.shape[1]:
        raise InputError(f"The body is {tagged.dim}D, so --box takes {2 * tagged.dim} numbers.")
    if found and found.table and not args.scale:
        check_radii(found.table, corners[0], corners[1], may_overlap=True)
    return (found.shapes if found else body), tagged


def _note_overlap(found: Shapes, result: EffectiveProperties, corners: NDArray) -> None:
    """A diameter that was taken for a radius would show here."""
    held = (1 - result.volume_fractions["matrix"]) * np.ptp(corners, axis=0).prod()
    if (share := 1 - held / found.outline.volume) > 1e-3:
        say(f"The shapes overlap each other or their images, by {share:.2%} of their volume.")
