"""The effective conductivity and stiffness of a periodic composite."""

from __future__ import annotations

from typing import Unpack

from dolfinx.mesh import Mesh, MeshTags

from fdal_dolfinx.physics.diffusion import diffusion
from fdal_dolfinx.physics.elasticity import elasticity
from fdal_dolfinx.physics.model import Body
from fdal_dolfinx.physics.values.coefficients import Value
from fdal_dolfinx.problem import Progress
from fdal_dolfinx.studies.effective.homogenize import CellOptions, EffectiveProperties, homogenize


def effective_conductivity(
    background: Mesh,
    body: Body,
    beta: Value,
    beta2: Value,
    degree: int = 2,
    *,
    tags: MeshTags | None = None,
    estimate_error: bool = True,
    progress: Progress | None = None,
    **options: Unpack[CellOptions],
) -> EffectiveProperties:
    """The tensor that takes the mean gradient to the mean of β∇u, in a cell that repeats.

    Args:
        background: The cell: a box of rectangles or hexahedra, uniform or graded.
        body: The particles, as a mesh or as shapes. They may stick out of the cell, span it, or be
            cut at its faces.
        beta: The conductivity of the matrix, in any of the forms that `diffusion` takes. Around
            shapes, 0 leaves a foam or a lattice.
        beta2: That of the particles, also by tag; 0 makes pores.
        degree: The elements' degree, 1 or 2.
        tags: The body's cell tags, for values and volume fractions by tag.
        estimate_error: Whether to solve again on a coarser grid, for `error_estimate`.
        progress: Is given a line of text as each stage begins, on every rank.
        **options: `contact_resistance`, and the solver's arguments of `InterfaceProblem`.
    """
    return homogenize(diffusion, locals())


def effective_stiffness(
    background: Mesh,
    body: Body,
    mu: Value,
    lmbda: Value,
    mu2: Value,
    lmbda2: Value,
    degree: int = 2,
    *,
    plane_stress: bool = False,
    tags: MeshTags | None = None,
    estimate_error: bool = True,
    progress: Progress | None = None,
    **options: Unpack[CellOptions],
) -> EffectiveProperties:
    """The tensor that takes the mean strain to the mean stress, in a cell that repeats.

    Its order is Voigt's: xx, yy, (zz, yz, xz,) xy, with engineering shear strains. The moduli and
    `plane_stress` are as in `elasticity`, and the rest as in `effective_conductivity`.
    """
    return homogenize(elasticity, locals())
