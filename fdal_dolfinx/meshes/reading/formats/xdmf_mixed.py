"""Splits XDMF's mixed topology, a stream of types and nodes, into blocks.

meshio's function for this knows no second-order cell.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading.formats.records import record_starts

_VERTEX, _LINE, _POLYGON = 1, 2, 3


def split_mixed(stream: NDArray) -> tuple[list[Any], NDArray]:
    """A `meshio.CellBlock` for each type, and the place in the stream's cells of each of theirs."""
    from meshio import CellBlock
    from meshio._common import num_nodes_per_cell
    from meshio.xdmf.common import xdmf_idx_to_meshio_type

    names = {**xdmf_idx_to_meshio_type, _POLYGON: "polygon"}
    # Each entry is read as if it began a cell. Those that do are found afterwards.
    fixed = np.zeros(max(names) + 2, dtype=np.int64)
    fixed[list(names)] = [num_nodes_per_cell.get(name, 0) for name in names.values()]
    # These types give their number of nodes, but old versions of meshio omit that of a vertex.
    for counted in ([_VERTEX, _LINE, _POLYGON], [_LINE, _POLYGON]):
        has_count = np.isin(stream, counted)
        widths = np.where(has_count, np.roll(stream, -1), fixed[stream.clip(0, len(fixed) - 1)])
        starts = record_starts(np.where(widths > 0, 1 + has_count + widths, 0))
        if starts is not None:
            break
    else:
        raise InputError("the mixed topology has an unknown cell type, or ends within a cell")

    blocks, places = [], []
    for kind, width in np.unique(np.column_stack([stream[starts], widths[starts]]), axis=0):
        places.append(np.flatnonzero((stream[starts] == kind) & (widths[starts] == width)))
        nodes = stream[starts[places[-1], None] + 1 + (kind in counted) + np.arange(width)]
        blocks.append(CellBlock(names[kind], nodes))
    return blocks, np.concatenate(places)
