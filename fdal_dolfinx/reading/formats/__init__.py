"""One parser for each file format, chosen by the file's extension; each returns `Contents`.

STEP and STL files are shapes, which `cad` has Gmsh mesh. The parsers share `text` for a file's
bytes and arrays, `numbering` for its nodes, `through_meshio`, and `libraries` for Gmsh and VTK.
"""

from __future__ import annotations

from pathlib import Path

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.reading.contents import Contents
from fdal_dolfinx.reading.formats import abaqus, exodus, gmsh, med, medit, nastran, unv, vtk, xdmf
from fdal_dolfinx.reading.formats.text import describe, load, raise_unless_file_is_at_fault

_FORMATS = [
    ("Gmsh", ".msh .msh1 .msh2 .msh22 .msh3 .msh4 .msh40 .msh41", gmsh.parse),
    ("XDMF", ".xdmf .xmf", xdmf.parse),
    ("VTK", ".vtk", vtk.parse_legacy),
    ("VTU", ".vtu", vtk.parse_unstructured),
    ("VTK", ".vts .vtr .vti .vtp .pvtu .pvts .pvtr .pvti .pvtp", vtk.parse_xml),
    ("VTK", ".vtm .vtmb .vtpd .vtpc .pvd", vtk.parse_xml),
    ("VTKHDF", ".vtkhdf .hdf", vtk.parse_hdf),
    ("Abaqus", ".inp", abaqus.parse),
    ("Medit", ".mesh", medit.parse_text),
    ("Medit", ".meshb", medit.parse_binary),
    ("MED", ".med .rmed .mmed", med.parse),
    ("Exodus", ".e .exo .ex2 .exii .g .gen", exodus.parse),
    ("Nastran", ".bdf .nas .fem .blk", nastran.parse),
    ("UNV", ".unv", unv.parse),
]
_PARSERS = {
    suffix: (name, parser) for name, suffixes, parser in _FORMATS for suffix in suffixes.split()
}
_SURFACES = {".obj", ".ply", ".off"}
_GEOMETRIES = {".geo", ".iges", ".igs", ".brep"}
_IMAGES = {".tif", ".tiff", ".png", ".npy", ".npz", ".h5", ".hdf5", ".mhd", ".nrrd", ".nii"}


def is_known(path: Path) -> bool:
    """Whether a file is a mesh, a surface, a geometry or an image."""
    return _suffix_of(path) in {
        *_PARSERS,
        *_SURFACES,
        *_GEOMETRIES,
        *_IMAGES,
        ".step",
        ".stp",
        ".stl",
    }


def _suffix_of(path: Path) -> str:
    """The extension that names the file's format; Nastran shares .dat with many programs."""
    suffix = path.suffix.lower()
    return ".bdf" if suffix == ".dat" and nastran.is_deck(load(path)) else suffix


def parse(data: bytes, path: Path) -> Contents:
    """The points, cells and groups of a file, as it lists them."""
    suffix = _suffix_of(path)
    if suffix in _IMAGES:
        raise InputError(
            f"{suffix} files hold an image or arrays, which are not read. Save the labels of a "
            "small segmented image as .vti, or its surface as STL, as ParaView can; for a whole "
            "scan, a voxel solver is faster"
            + ". If this file holds the arrays of an XDMF file, give that"
            * suffix.startswith(".h")
        )
    if suffix in _SURFACES:
        raise InputError(
            f"{suffix} files hold a surface mesh; mesh the volume inside it, or save it as STL"
        )
    if suffix in _GEOMETRIES:
        raise InputError(f"{suffix} files hold a geometry; mesh it first, or save it as STEP")
    if suffix not in _PARSERS:
        raise InputError(
            f"unknown extension '{suffix}'; use one of {', '.join(_PARSERS)}, .step, .stl"
        )
    name, parser = _PARSERS[suffix]
    try:
        return parser(data, path)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise_unless_file_is_at_fault(error)
        # On bad input meshio raises anything, and some of its paths exit.
        raise InputError(
            f"cannot read this {name} file ({describe(error)}); export it again"
        ) from error
