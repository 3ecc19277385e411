"""Solids from triangles keep their volume, and flawed ones are mended."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from fdal_dolfinx.meshes import triangles as surfaces


def hull(points):
    """Its outward triangles as (triangle, corner, axis), and its volume."""
    found = ConvexHull(points)
    corners = found.points[found.simplices]
    inward = (surfaces.area_vectors(corners) * found.equations[:, :3]).sum(axis=1) < 0
    return np.where(inward[:, None, None], corners[:, ::-1], corners), found.volume


def polyhedron(seed, count=40, radius=0.4):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(count, 3))
    points *= radius * rng.uniform(0.7, 1, 3) / np.linalg.norm(points, axis=1, keepdims=True)
    return hull(0.5 + Rotation.random(rng=rng).apply(points))


def brick(lower, upper):
    unit = hull(np.indices((2, 2, 2)).reshape(3, -1).T)[0]
    return np.where(unit, upper, lower).astype(float)


def test_a_soup_is_welded_and_turned_one_way():
    rng, (corners, volume) = np.random.default_rng(0), polyhedron(0)
    flipped = rng.random(len(corners)) < 0.2
    soup = np.where(flipped[:, None, None], corners[:, ::-1], corners)
    soup = np.concatenate([soup, soup[:5], soup[7:9, ::-1], soup[:3, [0, 0, 1]]])
    points, triangles = surfaces.welded(soup + rng.uniform(-1e-7, 1e-7, soup.shape))
    triangles, is_turned = surfaces.oriented(points, surfaces.without_repeats(triangles))
    assert len(points) == 40
    assert np.array_equal(is_turned, flipped)
    assert np.linalg.det(points[triangles]).sum() / 6 == pytest.approx(volume, rel=1e-5)


def test_a_shared_wall_is_no_repeat():
    left = brick(0, 1)
    right = (left * [-1, 1, 1])[:, ::-1]
    triangles = surfaces.welded(np.concatenate([left, right, left + 2, left + 2]))[1]
    kept = surfaces.without_repeats(triangles)
    assert np.array_equal(kept, triangles[:36])
    assert np.bincount(surfaces.shells_of(kept)).tolist() == [24, 12]
