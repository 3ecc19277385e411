"""Reads any of VTK's formats with VTK, in the child process."""

from __future__ import annotations

import importlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from numpy.typing import NDArray
from vtkmodules import vtkCommonCore, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter


def main(path: Path) -> list[dict[str, Any]]:
    """The arrays of each data set in the file."""
    log = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(log)
    leaves = list(_read(path, ""))
    # VTK's readers raise nothing, and return what they have read so far.
    if complaint := log.GetOutput():
        text = complaint.decode(errors="replace") if isinstance(complaint, bytes) else complaint
        first = text.strip().split("\n\n")[0]
        raise ValueError(re.sub(r"\A.*, line \d+\s*(\w+ \(\w+\): )?", "", first))
    # A structured grid is a few numbers until it is converted.
    grids = [data for _, data in leaves if not data.IsA("vtkUnstructuredGrid")]
    cells = [(grid.GetNumberOfCells(), grid.GetMaxCellSize()) for grid in grids]
    if sum(count * nodes for count, nodes in cells) > float(os.environ["FDAL_MOST_NUMBERS"]):
        raise MemoryError(f"it has {sum(count for count, _ in cells):,} cells")
    return [_arrays(name, data) for name, data in leaves if data.GetNumberOfCells()]


def _read(path: Path, name: str) -> Iterator[tuple[str, Any]]:
    """The data sets of a file, each with the name of its block; of a time series, the first."""
    if not path.is_file():
        raise ValueError(f"its part {path} is missing")
    if path.suffix.lower() == ".pvd":
        # This format belongs to ParaView, and VTK has no reader for it.
        entries = list(ElementTree.parse(path).iter("DataSet"))
        for entry in entries:
            if entry.get("timestep") == entries[0].get("timestep"):
                yield from _read(path.parent / entry.attrib["file"], entry.get("name", name))
        return
    reader = _reader(path)
    reader.SetFileName(str(path))
    reader.Update()
    yield from _leaves(reader.GetOutputDataObject(0), name)


def _reader(path: Path) -> Any:
    def make(module: str, kind: str) -> Any:
        return getattr(importlib.import_module(f"vtkmodules.{module}"), kind)()

    suffix = path.suffix.lower()
    if suffix == ".vtk":
        reader = make("vtkIOLegacy", "vtkGenericDataObjectReader")
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
        return reader
    if suffix in (".vtkhdf", ".hdf"):
        return make("vtkIOHDF", "vtkHDFReader")
    if suffix in (".xdmf", ".xmf"):
        return make("vtkIOXdmf2", "vtkXdmfReader")
    tester = vtkIOXML.vtkXMLFileReadTester()
    tester.SetFileName(str(path))
    if not tester.TestReadFile():
        raise ValueError("it has no VTKFile element")
    kind = tester.GetFileDataType().removeprefix("vtk").replace("BlockDataSet", "BlockData")
    return make("vtkIOXML", f"vtkXML{kind}Reader")


def _leaves(data: Any, name: str) -> Iterator[tuple[str, Any]]:
    if data is None:
        return
    if data.IsA("vtkDataSet"):
        yield name, data
    elif data.IsA("vtkDataObjectTree"):
        children = data.NewTreeIterator()
        children.VisitOnlyLeavesOff()
        children.TraverseSubTreeOff()
        children.InitTraversal()
        while not children.IsDoneWithTraversal():
            own = None
            # The pieces of one block are not groups of their own.
            if children.HasCurrentMetaData() and not data.IsA("vtkPartitionedDataSet"):
                own = children.GetCurrentMetaData().Get(data.NAME())
            yield from _leaves(children.GetCurrentDataObject(), own or name)
            children.GoToNextItem()
    else:
        raise ValueError(f"it holds a {data.GetClassName()}, not a grid of cells")


def _arrays(name: str, data: Any) -> dict[str, Any]:
    grid = data
    if not data.IsA("vtkUnstructuredGrid"):
        converter = vtkAppendFilter()
        if not data.IsA("vtkPointSet"):
            converter.SetOutputPointsPrecision(converter.DOUBLE_PRECISION)
        converter.AddInputData(data)
        converter.Update()
        grid = converter.GetOutput()
    # VTK 9.6 gave the accessor a new name.
    is_recent = (vtkCommonCore.VTK_MAJOR_VERSION, vtkCommonCore.VTK_MINOR_VERSION) >= (9, 6)
    types = grid.GetCellTypes() if is_recent else grid.GetCellTypesArray()
    point_ghosts = grid.GetPointGhostArray()
    return {
        "name": name,
        "points": _values(grid.GetPoints().GetData()),
        "types": _values(types),
        "cells": _lists(grid.GetCells()),
        "faces": _lists(grid.GetPolyhedronFaces()),
        "faces_of_cells": _lists(grid.GetPolyhedronFaceLocations()),
        "cell_data": _scalars(grid.GetCellData()),
        "point_data": _scalars(grid.GetPointData()),
        "image_shape": data.GetDimensions() if data.IsA("vtkImageData") else None,
        "point_ghosts": None if point_ghosts is None else _values(point_ghosts),
    }


def _scalars(fields: Any) -> dict[str, NDArray]:
    numeric = filter(None, map(fields.GetArray, range(fields.GetNumberOfArrays())))
    return {a.GetName() or "": _values(a) for a in numeric if a.GetNumberOfComponents() == 1}


def _values(array: Any) -> NDArray:
    """An array's values, even if VTK packs them as bits or computes them on demand."""
    kind = vtkCommonCore.VTK_UNSIGNED_CHAR if array.IsA("vtkBitArray") else array.GetDataType()
    plain = vtkCommonCore.vtkDataArray.CreateDataArray(kind)
    plain.DeepCopy(array)
    return vtk_to_numpy(plain)


def _lists(cells: Any) -> tuple[NDArray, NDArray] | None:
    if cells is None:
        return None
    return _values(cells.GetOffsetsArray()), _values(cells.GetConnectivityArray())
