"""One parser for each file format, chosen by the file's extension."""

from __future__ import annotations

from pathlib import Path

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.reading.contents import Contents
from fdal_dolfinx.meshes.reading.formats import abaqus, gmsh, medit, vtk, xdmf
from fdal_dolfinx.meshes.reading.formats.text import load

_PARSERS = {
    ".msh": ("Gmsh", gmsh.parse),
    ".xdmf": ("XDMF", xdmf.parse),
    ".xmf": ("XDMF", xdmf.parse),
    ".vtk": ("VTK", vtk.parse_legacy),
    ".vtu": ("VTU", vtk.parse_xml),
    ".inp": ("Abaqus", abaqus.parse),
    ".mesh": ("Medit", medit.parse_text),
    ".meshb": ("Medit", medit.parse_binary),
}
_SURFACES = {".stl", ".obj", ".ply", ".off", ".vtp"}
_GEOMETRIES = {".geo", ".step", ".stp", ".iges", ".igs", ".brep"}


def parse(path: Path) -> Contents:
    """The points, cells and groups of a file, as it lists them."""
    data = load(path)
    if not data or data.isspace():
        raise InputError("the file is empty")
    suffix = path.suffix.lower()
    if suffix in _SURFACES:
        raise InputError(f"{suffix} files hold a surface mesh; mesh the volume inside it")
    if suffix in _GEOMETRIES:
        raise InputError(f"{suffix} files hold a geometry; mesh it first, with Gmsh for example")
    if suffix not in _PARSERS:
        raise InputError(f"unknown extension '{suffix}'; use one of {', '.join(_PARSERS)}")
    name, parser = _PARSERS[suffix]
    try:
        return parser(data, path)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        # On bad input meshio raises anything, and some of its paths exit.
        detail = f"{type(error).__name__}: {error}".removesuffix(": ")[:120]
        raise InputError(f"truncated or malformed {name} file ({detail})") from error
