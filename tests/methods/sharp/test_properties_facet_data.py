"""Data that vary along a facet are read at the right places, however the mesh is numbered."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

from fdal_dolfinx.forms.material import FACETS, Sampled
from fdal_dolfinx.forms.subdomains import Subdomain
from fdal_dolfinx.geometry.facets import Facets, exterior_facets
from fdal_dolfinx.meshes.box import cell_type_of, simplex_split, subcells


def shuffled_box(comm, dim, simplex):
    """The unit square or cube, with its vertices numbered at random."""
    corners = subcells(dim, False, 4)
    x, cells = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    cells = cells.reshape(len(corners), -1)
    if simplex:
        cells = cells[:, simplex_split(dim)].reshape(-1, dim + 1)
    order = np.random.default_rng(0).permutation(len(x))
    own = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", cell_type_of(dim, simplex).name, 1, shape=(dim,))
    return dolfinx.mesh.create_mesh(comm, np.argsort(order)[cells][own], element, x[order][own])


@pytest.mark.parallel
@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_coordinates_are_read_where_they_lie(comm, dim, simplex):
    mesh = shuffled_box(comm, dim, simplex)
    pairs, point = exterior_facets(mesh), np.array([[0.1], [0.3]])[: dim - 1]
    facets = Facets.of(mesh, pairs)
    terms = [(Subdomain.everywhere(), ufl.SpatialCoordinate(mesh))]
    for degree in (2, 4):
        data = Sampled(mesh, terms, (dim,), FACETS, degree)
        found = data.at(data.sample(pairs), point)
        assert found == pytest.approx(facets.positions(facets.in_cell(point)), abs=1e-12)
