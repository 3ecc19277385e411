"""Which method `fdal solve` takes, and what FD-DLM needs where it takes over."""

from __future__ import annotations

import math
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.facets import exterior_facets
from fdal_dolfinx.geometry.overlap import find_contact
from fdal_dolfinx.meshes.cells import CellMaps, is_simplex
from fdal_dolfinx.meshes.components import label_bodies
from fdal_dolfinx.methods.registry import METHODS
from fdal_dolfinx.physics.elements import element_family
from fdal_dolfinx.support.parallel import global_max, global_min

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


def choose_method(args: Namespace) -> Choice:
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


def halvings_for_contact(body: Mesh, background: Mesh) -> int:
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
