"""The problems of differential.py, as a user would give them to the library."""

from mpi4py import MPI

import dolfinx
import numpy as np
from differential_meshes import body_cells, cells_apart, unstructured_box
from differential_shapes import shapes_of

import fdal_dolfinx as fdal

COMM = MPI.COMM_SELF


def meshes_of(problem, choice, as_shapes):
    """The background, the body and its tags."""
    background = background_of(problem, choice)
    return background, *((shapes_of(problem), None) if as_shapes else body_of(problem, choice))


def background_of(problem, choice):
    if choice.background == "unstructured":
        mesh = unstructured_box(problem.extent, 1.2 / choice.cells.max()).mesh()
    else:
        simplex, cells = choice.background == "simplices", choice.cells.tolist()
        mesh = fdal.box_mesh(COMM, 0 * problem.extent, problem.extent, cells, simplex=simplex)
    x = mesh.geometry.x[:, : problem.dim]
    if choice.background == "graded":
        x += 0.08 * problem.extent * np.sin(2 * np.pi * x / problem.extent)
    x[:] = problem.placed(x)
    return mesh


def body_of(problem, choice):
    """The mesh and its tags: from the library's own generators where they apply, else from Gmsh."""
    size, (shape, *others) = choice.body_size / choice.cells.max(), problem.shapes
    alone, simplex = not others and not problem.reaches_wall, choice.body_simplex
    if alone and shape.kind == "round" and np.ptp(shape.half) == 0:
        make = fdal.disk_mesh if problem.dim == 2 else fdal.ball_mesh
        fewest = 4 - problem.dim + choice.facet_halvings
        splits = max(fewest, round(np.log2(np.pi / 2 * shape.half[0] / size)))
        mesh = make(
            COMM, shape.centre, shape.half[0], splits, simplex=simplex, order=choice.body_order
        )
        tags = None
    elif not others and shape.kind == "block" and (alone or not shape.turn.any()):
        lower, upper = -shape.half, shape.half
        if not alone:
            lower = np.maximum(lower, -shape.centre)
            upper = np.minimum(upper, problem.extent - shape.centre)
        cells = np.ceil((upper - lower) / size).astype(int).tolist()
        mesh, tags = fdal.box_mesh(COMM, lower, upper, cells, simplex=simplex), None
        x = mesh.geometry.x[:, : problem.dim]
        x[:] = shape.centre + x @ shape.axes.T
    else:
        cells = (cells_apart if choice.apart else body_cells)(
            problem, size, simplex, choice.body_order, choice.facet_halvings
        )
        mesh = cells.mesh()
        tags = cells.tags[mesh.topology.original_cell_index]
    x = mesh.geometry.x[:, : problem.dim]
    x[:] = problem.placed(x)
    every = np.arange(mesh.topology.index_map(problem.dim).size_local, dtype=np.int32)
    values = np.ones_like(every) if tags is None else tags.astype(np.int32)
    return mesh, dolfinx.mesh.meshtags(mesh, problem.dim, every, values)


def as_given(problem, datum, sampled=False):
    """A datum as a user would give it: numbers, or a callable of x."""
    if not datum.slope.any():
        return datum.offset + datum.value
    slope, middle = datum.slope.tolist(), problem.middle.tolist()
    pairs = np.column_stack(np.broadcast_arrays(*np.atleast_1d(datum.offset, datum.value))).tolist()

    def function(x):
        rise = 1 + sum(slope[axis] * (x[axis] - middle[axis]) for axis in range(problem.dim))
        profile = np.square(rise) if sampled else rise**2
        values = [offset + value * profile for offset, value in pairs]
        return values if np.ndim(datum.value) else values[0]

    return function


def condition_of(problem, condition):
    value = as_given(problem, condition.value)
    match condition.kind:
        case "flux":
            return fdal.Flux(value)
        case "convection":
            return fdal.Convection(condition.transfer, value)
        case "radiation":
            return fdal.Radiation(condition.transfer, value)
        case "traction":
            return fdal.Traction(value)
        case "pressure":
            return fdal.Traction(pressure=value)
    if all(condition.held):
        return value
    return [
        (lambda x, k=k: value(x)[k]) if held and callable(value) else value[k] if held else None
        for k, held in enumerate(condition.held)
    ]


def in_both(problem, tags, name, read):
    """The arguments `name` and `name`2, from what `read` gives for each tag."""
    inner = {tag: read(tag) for tag in _present(problem, tags)}
    if len(inner) == 1 and problem.layout.inner != "uniform":
        (inner,) = inner.values()
    return {name: read(0), f"{name}2": inner}


def _present(problem, tags):
    return sorted({s.tag for s in problem.shapes} if tags is None else set(tags.values.tolist()))


def posed(problem, choice, background, body, tags, **further):
    """The library's problem, with its default solver and, if it has one, its default estimate.

    `further` arguments replace those of the same names.
    """
    layout, present = problem.layout, _present(problem, tags)

    def both(name, read):
        return in_both(problem, tags, name, lambda tag: read(problem.materials[tag]))

    def data(name, field):
        sampled = layout.outer == "sampled"
        return both(name, lambda material: as_given(problem, getattr(material, field), sampled))

    arguments = data("f", "source") | {"tags": tags, "method": choice.method}
    arguments["bcs"] = {name: condition_of(problem, c) for name, c in problem.conditions.items()}
    if choice.method == "sharp":
        arguments["degree"] = choice.degree
    else:
        arguments["estimate_error"] = True
    if any(material.resistance for material in problem.materials.values()):
        arguments["contact_resistance"] = {t: problem.materials[t].resistance for t in present}
    if problem.physics == "diffusion":
        arguments |= data("reaction", "extra") if layout.extra else {}
        return fdal.diffusion(background, body, **data("beta", "modulus") | arguments | further)
    arguments |= data("thermal_strain", "extra") if layout.extra else {}
    arguments |= data("E", "modulus") | both("nu", lambda material: material.poisson)
    return fdal.elasticity(
        background, body, plane_stress=problem.plane_stress, **arguments | further
    )
