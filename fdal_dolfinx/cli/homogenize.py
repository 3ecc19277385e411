"""`fdal homogenize`: from the particles of a periodic cell to its effective properties."""

from __future__ import annotations

import time
from argparse import Namespace

from mpi4py import MPI

from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.cli.console import say
from fdal_dolfinx.cli.meshes import checked_corners, mesh_text, read_body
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
from fdal_dolfinx.reading.particles import TABLE_SUFFIXES, check_radii, mesh_particles, shared_table
from fdal_dolfinx.studies.effective import effective_conductivity, effective_stiffness
from fdal_dolfinx.studies.effective.cases import LoadCases
from fdal_dolfinx.studies.sizing import Discretisation, check_memory, choose_periodic_box, mesh_box


def run(args: Namespace) -> None:
    """Homogenize the cell that the options describe. Collective."""
    start, corners = time.perf_counter(), checked_corners(args.box)
    dim, elastic = corners.shape[1], not (args.beta or args.beta2)
    space = Discretisation(dim, args.degree, components=dim if elastic else 1, sharp=True)
    cases = {name: _options_of_case(args, name) for name in LoadCases(dim, elastic).names}
    for case in cases.values():
        check_paths(case, inputs=args.bodies)

    say(f"Reading {', '.join(map(str, args.bodies))}")
    background, cells, body, tags = _meshes(args, corners, space)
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
    args: Namespace, corners: NDArray, space: Discretisation
) -> tuple[Mesh, list[int], Mesh, CellTags | None]:
    """The background and its cells along each axis, then the body and its tags."""
    comm, table = MPI.COMM_WORLD, None
    if any(path.suffix.lower() in TABLE_SUFFIXES for path in args.bodies):
        if len(args.bodies) > 1 or args.scale or args.position or args.mesh_size:
            raise InputError(
                "A table of particles goes with no other file, and not with --scale, --position or "
                "--mesh-size. List all the particles in one table, in the units of --box."
            )
        table = shared_table(args.bodies[0], comm, space.dim)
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
