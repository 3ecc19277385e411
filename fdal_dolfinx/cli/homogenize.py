"""`fdal homogenize`: from the particles of a periodic cell to its effective properties."""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.cli.console import say
from fdal_dolfinx.cli.files import mesh_text, read_body
from fdal_dolfinx.cli.materials import model
from fdal_dolfinx.cli.petsc import options_in_force, warn_of_unused_options
from fdal_dolfinx.cli.results import check_paths, check_picture_options
from fdal_dolfinx.cli.sizing import (
    BodySize,
    Discretisation,
    check_memory,
    checked_corners,
    choose_periodic_box,
    mesh_box,
)
from fdal_dolfinx.cli.spelling import COMMA_ADVICE
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.particle_table import TABLE_SUFFIXES
from fdal_dolfinx.meshes.particles import check_radii, mesh_particles, shared_table
from fdal_dolfinx.meshes.reading import CellTags
from fdal_dolfinx.output.paraview import write_fields
from fdal_dolfinx.output.picture import plot
from fdal_dolfinx.output.properties import properties_summary, write_properties
from fdal_dolfinx.physics.effective import effective_conductivity, effective_stiffness
from fdal_dolfinx.physics.effective.cases import LoadCases
from fdal_dolfinx.physics.effective.properties import EffectiveProperties

_MATERIALS = ("beta", "beta2", "mu", "lmbda", "mu2", "lmbda2", "contact_resistance", "plane_stress")


def run(args: Namespace) -> None:
    """Homogenize the cell that the options describe. Collective."""
    start, corners = time.perf_counter(), checked_corners(args.box)
    dim, elastic = corners.shape[1], not (args.beta or args.beta2)
    space = Discretisation(dim, args.degree, dim if elastic else 1, sharp=True)
    cases = {name: _paths_of_case(args, name) for name in LoadCases(dim, elastic).names}
    for paths in cases.values():
        check_paths(paths, inputs=args.bodies)

    say(f"Reading {', '.join(map(str, args.bodies))}")
    background, cells, body, tags = _meshes(args, corners, space)
    check_picture_options(args, background, space.components)
    effective, data = _materials(args, body, tags)
    say(f"Solving {len(cases)} load cases on {' x '.join(map(str, cells))} cells")
    with options_in_force(args.petsc):
        result = effective(
            background,
            body,
            **data,
            degree=args.degree,
            estimate_error=not args.no_estimate,
            preconditioner=args.preconditioner,
            rtol=args.rtol,
        )
        say(properties_summary(result))
        keys = {"box": corners, "cells": cells, "degree": args.degree}
        keys |= {"seconds": time.perf_counter() - start, "unused_options": warn_of_unused_options()}
    _write_fields(result, args, cases)
    if args.json:
        write_properties(result, args.json, keys)
        say(f"Wrote {args.json}.")


def _paths_of_case(args: Namespace, case: str) -> Namespace:
    picture = args.plot and args.plot.parent / f"{args.plot.stem}-{case}{args.plot.suffix}"
    return Namespace(output=args.output and args.output / case, plot=picture, json=args.json)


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
        size = BodySize.of_table(table, box) if table else BodySize.of_mesh(body, space.degree)
        check_memory(comm, box, size, space, args.preconditioner)
    background = mesh_box(comm, box, space)
    if table:
        body, tags = mesh_particles(table, background)
    return background, box.cells, body, tags


def _materials(
    args: Namespace, body: Mesh, tags: CellTags | None
) -> tuple[Callable[..., EffectiveProperties], dict[str, Any]]:
    """The function to call and its materials, which are read as `fdal solve` reads them."""
    given = Namespace(**{**vars(args), "bc": []})
    dim = body.geometry.dim
    for name in ("beta", "beta2"):
        groups = getattr(args, name) or []
        if any(len(values) > 1 for _, values in groups):
            setattr(given, name, [(tag, [_tensor(f"--{name}", v, dim)]) for tag, v in groups])
    lines: list[str] = []
    data = model(given, body, tags, lines.append)[1]
    # A cell has no source and no sides.
    say("\n".join(f"  {line}" for line in lines if not line.startswith(("f =", "no side"))))
    # `model` gives the cells without a tag the least integer.
    names = {"body": int(np.iinfo(np.int32).min), **(tags.names if tags else {})}
    materials = {name: data[name] for name in _MATERIALS if name in data}
    effective = effective_conductivity if "beta" in data else effective_stiffness
    return effective, {**materials, "tags": CellTags(data["tags"], names)}


def _tensor(option: str, values: list, dim: int) -> list[list[float]]:
    if len(values) not in (1, dim, dim**2) or None in values:
        raise InputError(
            f"{option} takes one number, {dim} for the axes, or {dim**2} for the whole tensor. "
            + COMMA_ADVICE
        )
    whole = np.reshape(values, (dim, dim)) if len(values) > dim else np.eye(dim) * values
    return whole.tolist()


def _write_fields(
    result: EffectiveProperties, args: Namespace, cases: dict[str, Namespace]
) -> None:
    for name, paths in cases.items():
        if paths.output:
            write_fields(result.solutions[name], paths.output)
            say(f"Wrote {paths.output / 'background.pvd'} and body.pvd beside it, for ParaView.")
        if paths.plot:
            plot(
                result.solutions[name],
                paths.plot,
                title=f"{args.bodies[0].name}, load case {name}",
                plane=args.slice,
                field=args.field or "u",
                deformed=args.magnify or args.deformed,
            )
            say(f"Wrote {paths.plot}.")
