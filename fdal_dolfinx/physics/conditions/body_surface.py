"""The named parts of the body's surface: "body", and that of the cells of each tag."""

from __future__ import annotations

from collections.abc import Iterable

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.geometry.boundary import NamedFacets
from fdal_dolfinx.geometry.facets import exterior_facets
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.borders import marked_on_any_rank, tag_of_each_cell
from fdal_dolfinx.physics.values.tags import with_parents


class BodySurfaces:
    """Finds the facets where some of the body's cells meet the background."""

    def __init__(self, body: Mesh, tags: MeshTags | None) -> None:
        """Collective."""
        self._body, self._tags = body, tags
        self.tags_named: dict[str, list[int] | None] = {"body": None}
        """The tags behind each name; None stands for all cells."""
        if tags is not None and tags.dim == body.topology.dim:
            present = set().union(*body.comm.allgather(np.unique(tags.values).tolist()))
            self.tags_named |= {f"body.{tag}": [tag] for tag in sorted(present) if tag >= 0}
            self.tags_named |= with_parents(getattr(tags, "names", {}))

    def facets(self, names: Iterable[str]) -> NamedFacets:
        """The facets that have these names. Collective."""
        if shape := shape_of(self._body):
            # A shape's surface is in its cut cells and at the boundary. Any side stands for it.
            reached = shape.cut.exterior[shape.hosts].any(axis=1)
            reached[: len(shape.pieces)] = True
            pairs = np.outer(np.flatnonzero(reached), [1, 0]).astype(np.int32)
        else:
            pairs = exterior_facets(self._body)
        masks = {name: self._cells(name)[pairs[:, 0]] for name in names}
        chosen = np.any(list(masks.values()), axis=0)
        for name, mask in masks.items():
            if not self._body.comm.allreduce(int(mask.sum())):
                raise InputError(
                    f"The surface {name} matches no facet: other parts of the body enclose it, and "
                    "a condition acts only on the body's outer surface. Name a part there."
                )
        return NamedFacets(self._body, pairs[chosen], {n: on[chosen] for n, on in masks.items()})

    def refuse_inner_walls(self, name: str, solid: NDArray) -> None:
        """Raise if a hole among the named cells borders on a solid cell. Collective."""
        if shape_of(self._body):
            return  # The walls between shapes take conditions too.
        topology, dim = self._body.topology, self._body.topology.dim
        topology.create_connectivity(dim, dim - 1)
        each = len(basix.topology(self._body.basix_cell())[dim - 1])
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, each)[: len(solid)]
        on_solid = marked_on_any_rank(topology.index_map(dim - 1), facets[solid])
        of_holes = facets[self._cells(name) & ~solid]
        if self._body.comm.allreduce(int(on_solid[of_holes].sum())):
            raise InputError(
                f"A hole in {name} borders on a solid part of the body, and a condition acts only "
                "on the body's outer surface. Make that solid part of the background, as a "
                "material by tag, or give the condition on the solid part alone."
            )

    def _cells(self, name: str) -> NDArray:
        """A mask of the owned cells."""
        tag_of, tags = tag_of_each_cell(self._body, self._tags), self.tags_named[name]
        return np.ones(len(tag_of), bool) if tags is None else np.isin(tag_of, tags)
