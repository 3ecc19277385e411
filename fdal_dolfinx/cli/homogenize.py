"""`fdal homogenize`: from the particles of a periodic cell to its effective properties."""

from __future__ import annotations

import time
from argparse import Namespace

from mpi4py import MPI

from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.cli.console import say
from fdal_dolfinx.cli.meshes import corners_of_cell, mesh_text, read_balls, read_body
from fdal_dolfinx.cli.problem import ProblemReader, Tagged
from fdal_dolfinx.cli.results import (
    check_paths,
    check_picture_options,
    options_in_force,
    warn_of_unused_options,
    write_views,
)
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.borders import NO_TAG
from fdal_dolfinx.output.report import properties_summary, write_properties
from fdal_dolfinx.reading import CellTags
from fdal_dolfinx.reading.particles import check_radii, mesh_particles
from fdal_dolfinx.reading.tables import ParticleTable
from fdal_dolfinx.studies.effective import effective_conductivity, effective_stiffness
from fdal_dolfinx.studies.effective.cases import LoadCases
from fdal_dolfinx.studies.sizing import Discretisation, check_memory, choose_periodic_box, mesh_box


def run(args: Namespace) -> None:
    """Homogenize the cell that the options describe. Collective."""
    start = time.perf_counter()
    say(f"Reading {', '.join(map(str, args.bodies))}")
    table = read_balls(args)
    corners = corners_of_cell(args, table)
    dim, elastic = corners.shape[1], not (args.beta or args.beta2)
    space = Discretisation(dim, args.degree, components=dim if elastic else 1, sharp=True)
    cases = {name: _options_of_case(args, name) for name in LoadCases(dim, elastic).names}
    for case in cases.values():
        check_paths(case, inputs=args.bodies)

    background, cells, body, tags = _meshes(args, table, corners, space)
    check_picture_options(args, background, space.components)
    tagged = Tagged(body, tags)
    reader = ProblemReader(args, tagged, lambda line: say(f"  {line}"))
    reader.read_materials(tensors=True)
    phases = CellTags(tagged.tags, {"body": NO_TAG, **tagged.tags.names})
    effective = effective_stiffness if elastic else effective_conductivity
    say(f"Solving {len(cases)} load cases on {' x '.join(map(str, cells))} cells")
    with options_in_force(args.petsc):
        result = effective(
            background,
            body,
            **(reader.arguments | {"tags": phases}),
            degree=args.degree,
            estimate_error=not args.no_estimate,
            preconditioner=args.preconditioner,
            rtol=args.rtol,
        )
        say(properties_summary(result))
        keys = {"box": corners, "cells": cells, "degree": args.degree}
        keys |= {"seconds": time.perf_counter() - start, "unused_options": warn_of_unused_options()}
    for name, case in cases.items():
        write_views(result.solutions[name], case, f"{args.bodies[0].name}, load case {name}")
    if args.json:
        write_properties(result, args.json, keys)
        say(f"Wrote {args.json}.")


def _options_of_case(args: Namespace, case: str) -> Namespace:
    picture = args.plot and args.plot.parent / f"{args.plot.stem}-{case}{args.plot.suffix}"
    return Namespace(**vars(args) | {"output": args.output and args.output / case, "plot": picture})


def _meshes(
    args: Namespace, table: ParticleTable | None, corners: NDArray, space: Discretisation
) -> tuple[Mesh, list[int], Mesh, CellTags | None]:
    """The background and its cells along each axis, then the body and its tags."""
    comm = MPI.COMM_WORLD
    if table:
        check_radii(table, *corners)
    else:
        body, tags = read_body(args)
        say(f"  {mesh_text(body, tags)}")
        if (dim := body.geometry.dim) != space.dim:
            raise InputError(f"The body is {dim}D, so --box takes {2 * dim} numbers.")
    box = choose_periodic_box(table or body, corners, args.cells, space)
    if not args.ignore_memory:
        check_memory(comm, box, table or body, space, args.preconditioner)
    background = mesh_box(comm, box, space)
    if table:
        body, tags = mesh_particles(table, background)
    return background, box.cells, body, tags
