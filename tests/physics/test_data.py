"""Coefficients and boundary values of every kind: followed between solves, or refused."""

from types import SimpleNamespace

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.assembly.vectors import dirichlet_values, free_unknowns, owned_points
from fdal_dolfinx.meshes.cells import dof_points
from fdal_dolfinx.physics.conditions.fixed import FixedValues
from fdal_dolfinx.physics.values.coefficients import Coefficients
from helpers.common import box, distance, solve

pytestmark = pytest.mark.parallel


@pytest.fixture
def meshes(comm):
    return box(comm, 6, simplex=True), fdal.box_mesh(comm, [-0.4, -0.3], [0.4, 0.5], 2)


def halves(mesh):
    """Tag 1 on the left and 2 on the right."""
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    right = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0
    return dolfinx.mesh.meshtags(mesh, 2, cells, 1 + right.astype(np.int32))


def at_centres(mesh, expression):
    """An expression at the centres of the owned quadrilaterals, and those centres."""
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    values = fem.Expression(expression, np.array([[0.5, 0.5]]), comm=mesh.comm).eval(mesh, cells)
    return values[:, 0], dolfinx.mesh.compute_midpoints(mesh, 2, cells).T


def changing(mesh):
    """A number t, held in every way that a user might."""
    state = SimpleNamespace(t=0.0, k=fem.Constant(mesh, 0.0), array=np.zeros(2), table={1: 0, 2: 1})

    def set_to(t):
        state.t = state.k.value = state.array[0] = state.table[1] = t

    state.set_to = set_to
    return state


COEFFICIENTS = {
    "tuple": (lambda s: (s.k, 2), lambda t, x: [t + 0 * x[0], 2 + 0 * x[0]]),
    "tensor": (lambda s: [[2 * s.k, 0], [0, 1]], lambda t, x: [[2 * t, 0], [0, 1]]),
    "array": (lambda s: s.array, lambda t, x: [t + 0 * x[0], 0 * x[0]]),
    "mixed tuple": (lambda s: (s.k, lambda x: x[1]), lambda t, x: [t + 0 * x[0], x[1]]),
    "dict": (lambda s: s.table, lambda t, x: np.where(x[0] > 0, 1, t)),
    "Constant by tag": (lambda s: {2: s.k, 1: 5}, lambda t, x: np.where(x[0] > 0, t, 5)),
    "callable by tag": (
        lambda s: {2: lambda x: s.t * np.cos(x[1]), 1: s.k},
        lambda t, x: np.where(x[0] > 0, t * np.cos(x[1]), t),
    ),
    "arithmetic": (lambda s: lambda x: 1 + s.t * x[0] ** 2, lambda t, x: 1 + t * x[0] ** 2),
    "NumPy": (lambda s: lambda x: s.t * (x[0] > 0), lambda t, x: t * (x[0] > 0)),
    "UFL": (lambda s: lambda x: s.t * ufl.sin(x[0]), lambda t, x: t * np.sin(x[0])),
    "branch": (
        lambda s: lambda x: np.cos(x[0]) if s.t > 2 else x[1],
        lambda t, x: np.cos(x[0]) if t > 2 else x[1],
    ),
}


@pytest.mark.parametrize("kind", COEFFICIENTS)
def test_coefficients_are_followed(meshes, kind):
    (background, body), (make, exact) = meshes, COEFFICIENTS[kind]
    state, coefficients = changing(background), Coefficients(body, halves(body))
    expression = coefficients.expression(make(state), "f", [(), (2,), (2, 2)])
    for t in (1.0, 3.0, 0.0):
        state.set_to(t)
        coefficients.refresh()
        if isinstance(expression, fem.Constant):
            values, x = expression.value[None], np.zeros((3, 1))
        else:
            values, x = at_centres(body, expression)
        expected = np.array(exact(t, x))
        expected = expected[None] if kind == "tensor" else expected.T
        np.testing.assert_allclose(values, expected, atol=1e-14)


BOUNDARY_VALUES = {
    "tuple": (lambda s, x: (s.k, None), lambda t, x: [t + 0 * x[0], 0 * x[0]]),
    "one for both": (lambda s, x: s.k, lambda t, x: [t + 0 * x[0]] * 2),
    "array": (lambda s, x: s.array, lambda t, x: [t + 0 * x[0], 0 * x[0]]),
    "callable": (lambda s, _: lambda x: (s.t * x[1], 2), lambda t, x: [t * x[1], 2 + 0 * x[0]]),
    "expression": (lambda s, x: s.k * x, lambda t, x: t * x),
    "UFL callable": (lambda s, _: lambda x: s.t * ufl.as_vector([x[0], x[1]]), lambda t, x: t * x),
    "component": (
        lambda s, _: (None, lambda x: s.k * x[1]),
        lambda t, x: [0 * x[0], t * x[1]],
    ),
}


@pytest.mark.parametrize("kind", BOUNDARY_VALUES)
def test_boundary_values_follow_their_data_and_the_mesh(meshes, kind):
    (background, _), (make, exact) = meshes, BOUNDARY_VALUES[kind]
    space, state = fem.functionspace(background, ("Lagrange", 1, (2,))), changing(background)
    values = {"xmax": make(state, ufl.SpatialCoordinate(background))}
    nodes = {"xmax": np.flatnonzero(np.isclose(dof_points(space)[:, 0], 1))}
    conditions = FixedValues(space, nodes, values)
    state.set_to(3.0)
    background.geometry.x[:] *= 2
    conditions.update(values)
    x = owned_points(space).T
    expected = np.array(exact(3.0, x)) * np.isclose(x[0], 2)
    np.testing.assert_allclose(dirichlet_values(space, conditions.bcs), expected.T.ravel())


@pytest.mark.many_ranks
def test_conditions_on_given_nodes_of_the_body_take_a_background_function(meshes):
    background, body = meshes
    source = fem.Function(fem.functionspace(background, ("Lagrange", 1)))
    space = fem.functionspace(body, ("Lagrange", 2))
    top = np.isclose(dof_points(space)[:, 1], 0.5)
    conditions = FixedValues(space, {"ymax": np.flatnonzero(top)}, {"ymax": source})
    source.interpolate(lambda x: 1 + x[0])
    conditions.update({"ymax": source})
    x = owned_points(space)[:, 0]
    assert np.array_equal(~free_unknowns(space, conditions.bcs), top[: len(x)])
    np.testing.assert_allclose(dirichlet_values(space, conditions.bcs), (1 + x) * top[: len(x)])


@pytest.mark.many_ranks
def test_a_second_solve_equals_a_fresh_problem(meshes):
    state = changing(meshes[0])
    data = {
        "beta2": {1: 2 + state.k, 2: 4},
        "f": lambda x: state.t * (1 + x[0]),
        "bcs": {"all": lambda x: state.t * np.cos(x[0])},
        "tags": halves(meshes[1]),
    }
    with fdal.diffusion(*meshes, **data) as problem:
        problem.solve()
        state.set_to(3.0)
        meshes[0].geometry.x[:] *= 1.5
        assert distance(problem.solve().u, solve(fdal.diffusion(*meshes, **data)).u) < 1e-12


def test_changes_that_cannot_be_followed_are_refused(meshes):
    values = {"xmin": 0}
    problem = fdal.diffusion(*meshes, bcs=values)
    values["xmax"] = 1
    with pytest.raises(fdal.InputError, match="other sides"):
        problem.solve()
    values.pop("xmax")
    values["xmin"] = None
    with pytest.raises(fdal.InputError, match="other sides, components"):
        problem.solve()
    values["xmin"] = 0
    meshes[0].geometry.x[:, 0] += 0.1 * meshes[0].geometry.x[:, 1]
    with pytest.raises(fdal.InputError, match="other nodes lie on its side xmin"):
        problem.solve()

    coefficients, load = Coefficients(meshes[1]), [1.0, 2.0]
    coefficients.expression(load, "f", [(2,)])
    load[0] = lambda x: x[0]
    with pytest.raises(fdal.InputError, match="kind of entries"):
        coefficients.refresh()


@pytest.mark.parametrize("kind", ["component", "mixed", "N1curl", "RT", "symmetric"])
def test_functions_of_any_element_reach_the_body(meshes, kind):
    background, body = meshes
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    element = {
        "component": ("Lagrange", 1, (2,)),
        "mixed": basix.ufl.mixed_element([linear, linear]),
        "symmetric": basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True),
    }.get(kind, (kind, 2))
    source, coefficients = fem.Function(fem.functionspace(background, element)), Coefficients(body)
    if kind == "symmetric":
        value = source[1, 1]
    else:
        value = source.sub(1) if kind == "component" else source[1]
    expression = coefficients.expression(value, "f", [()])
    if kind == "symmetric":
        source.x.array[2::3] = 2 + dof_points(source.function_space)[:, 1]
    elif kind == "mixed":
        source.sub(1).interpolate(lambda x: 2 + x[1])
    else:
        source.interpolate(lambda x: [x[0], 2 + x[1]])
    coefficients.refresh()
    values, x = at_centres(body, expression)
    np.testing.assert_allclose(values, 2 + x[1])


def test_the_cell_size_of_the_background_is_not_that_of_the_body(meshes):
    background, body = meshes
    size = Coefficients(body).expression(ufl.CellDiameter(background), "f", [()])
    np.testing.assert_allclose(at_centres(body, size)[0], np.sqrt(2) / 3)


@pytest.mark.many_ranks
def test_data_without_real_values_in_the_cells_is_refused(comm, meshes):
    background, body = meshes
    space, x = fem.functionspace(background, ("Lagrange", 1)), ufl.SpatialCoordinate(background)
    points = fem.functionspace(background, basix.ufl.quadrature_element("triangle", degree=2))
    single = dolfinx.mesh.create_unit_square(comm, 3, 3, dtype=np.float32)
    refused = {
        "quadrature": fem.Function(points),
        "complex": fem.Function(space, dtype=np.complex128),
        "single precision": fem.Function(fem.functionspace(single, ("P", 1)), dtype=np.float32),
        "dimension 3": ufl.SpatialCoordinate(box(comm, 2, 3))[0],
        "test function": ufl.TestFunction(space),
        "facets": ufl.FacetNormal(background)[0],
        "comparison": ufl.gt(x[0], 0),
        "without values": ufl.Constant(background.ufl_domain()),
    }
    for message, value in refused.items():
        with pytest.raises(fdal.InputError, match=message):
            fdal.diffusion(background, body, f=value)
        with pytest.raises(fdal.InputError, match=message):
            fdal.diffusion(background, body, bcs={"xmin": value})


@pytest.mark.many_ranks
def test_tags_of_another_mesh_are_refused(comm, meshes):
    with pytest.raises(fdal.InputError, match="another mesh"):
        fdal.diffusion(*meshes, f2={1: 1, 2: 2}, tags=halves(box(comm, 2)))


def test_names_of_tags_match_in_any_case_unless_two_do(meshes):
    tags = halves(meshes[1])
    tags.names = {"Steel": 1, "Copper": 2}
    field = Coefficients(meshes[1], tags).expression({"COPPER": 4, "steel": 3}, "f", [()])
    values, x = at_centres(meshes[1], field)
    np.testing.assert_array_equal(values, np.where(x[0] > 0, 4, 3))
    tags.names = {"Steel": 1, "STEEL": 2}
    with pytest.raises(fdal.InputError, match="for each tag"):
        Coefficients(meshes[1], tags).expression({"steel": 3, 2: 4}, "f", [()])


def test_a_numpy_integer_is_checked_as_a_quadrature_degree(meshes):
    with pytest.raises(fdal.InputError, match="Use at least 2"):
        fdal.diffusion(*meshes, quadrature_degree=np.int64(1))
