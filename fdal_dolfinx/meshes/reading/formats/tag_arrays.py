"""Picks the cell tags among the data arrays of a VTK or XDMF file."""

from __future__ import annotations

import re
import warnings

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.meshes.reading.contents import UNTAGGED

# In order of preference.
_TAG_NAMES = (
    r"physical|cellentityids",
    r"^mat(erial)?s?[ _]?(ids?|index|number)?$",
    r"(^|[ _:]|cell|mesh|sub)(tag|marker|region|domain|label|ref)s?[ _]?(ids?)?$",
)
_BOOKKEEPING = (
    r"^vtk|geometrical|partition|proc|rank|global|pedigree|bulk_|^(cell|elem(ent)?)?[ _]?ids?$"
)
# What Gmsh writes for a cell in no group.
_NO_GROUP = {"gmsh:physical": 0, "CellEntityIds": -1}


def choose_tags(arrays: dict[str, NDArray]) -> tuple[str, NDArray] | None:
    """The name and values of the array named like tags, or else of the only integer array."""
    whole = {
        name: values.ravel()
        for name, values in arrays.items()
        if values.size == len(values)
        and not re.search(_BOOKKEEPING, name, re.IGNORECASE)
        and np.all((np.abs(values) < 2.0**62) & (values == np.round(values)))
    }
    named = [name for like in _TAG_NAMES for name in whole if re.search(like, name, re.IGNORECASE)]
    candidates = named[:1] or [name for name in whole if whole[name].dtype.kind in "iu"]
    if len(candidates) > 1:
        warnings.warn(
            f"no cell tags were read, since any of {', '.join(candidates)} could hold them; "
            "name one of these arrays 'cell_tags'",
            stacklevel=2,
        )
    if len(candidates) != 1:
        return None
    (name,) = candidates
    tags = whole[name].astype(np.int64)
    if not tags.any():
        return None
    if name in _NO_GROUP:
        tags[tags == _NO_GROUP[name]] = UNTAGGED
    return name, tags
