"""Importing the library, its check of DOLFINx, and PETSc's options on the command line."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from petsc4py import PETSc

import numpy as np
import pytest

import fdal_dolfinx
from fdal_dolfinx.support import environment
from fdal_dolfinx.support.options import insert_command_line, petsc_options
from helpers.common import ROOT, run_python


def test_the_package_imports_without_dolfinx_and_then_says_what_to_run():
    # -I and -S leave only the standard library and the checkout.
    code = (
        f"import sys; sys.path.append({str(ROOT)!r}); import fdal_dolfinx as fdal\n"
        "print(fdal.InputError.__name__, 'diffusion' in dir(fdal)); fdal.diffusion"
    )
    result = subprocess.run([sys.executable, "-ISBc", code], capture_output=True, text=True)
    assert result.stdout == "InputError True\n"
    assert "ImportError: fdal_dolfinx needs DOLFINx 0.11" in result.stderr
    assert "pip install '.[binary]'" in result.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"__version__": "0.10.0.post5"}, "this is 0.10.0.post5"),
        ({"__version__": "0.12.0.dev0"}, "this is 0.12.0.dev0"),
        ({"__version__": "0.110.0"}, "this is 0.110.0"),
        ({"default_scalar_type": np.complex128}, "complex numbers(?s:.*)dolfinx-real-mode"),
        ({"default_scalar_type": np.float32}, "another precision"),
        ({"has_petsc4py": False}, "built with petsc4py"),
    ],
)
def test_an_unusable_dolfinx_is_refused(monkeypatch, change, message):
    usable = {"__version__": "0.11.2", "has_petsc4py": True, "default_scalar_type": np.float64}
    monkeypatch.setitem(sys.modules, "dolfinx", SimpleNamespace(**usable | change))
    with pytest.raises(ImportError, match=f"{message}(?s:.*)conda env create"):
        environment.require.__wrapped__()


def test_missing_petsc4py_is_refused(monkeypatch):
    environment.require()
    monkeypatch.setitem(sys.modules, "petsc4py.PETSc", None)
    with pytest.raises(ImportError, match="with petsc4py, which cannot be imported"):
        environment.require.__wrapped__()


def test_editors_see_the_names_that_load():
    tree = ast.parse(Path(fdal_dolfinx.__file__).read_text())
    imported = {
        alias.name
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    for name in fdal_dolfinx.__all__:
        assert name in imported
        assert getattr(fdal_dolfinx, name).__name__ == name
    assert not hasattr(fdal_dolfinx, "no_such_name")


def test_describe_names_the_multigrid_that_petsc_has():
    found = environment.describe()
    assert found["DOLFINx"].startswith("0.11")
    assert "mumps" in found["PETSc packages"]
    assert found["AMG"].startswith("BoomerAMG") == PETSc.Sys.hasExternalPackage("hypre")


@pytest.mark.parametrize(
    ("pools", "named"),
    [
        ([("blas", "blis", "2.0"), ("openmp", "openmp", None)], "BLIS 2.0"),
        ([("blas", "openblas", "0.3.1")] * 2 + [("blas", "mkl", None)], "MKL, OpenBLAS 0.3.1"),
        ([("openmp", "openmp", None)], "none of OpenBLAS, BLIS, MKL, FlexiBLAS"),
    ],
)
def test_describe_names_the_blas(monkeypatch, pools, named):
    loaded = [dict(zip(("user_api", "internal_api", "version"), p, strict=True)) for p in pools]
    monkeypatch.setattr("threadpoolctl.threadpool_info", lambda: loaded)
    assert environment.describe()["BLAS"] == named


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("-ksp_monitor -ksp_rtol 1e-6", {"ksp_monitor": None, "ksp_rtol": "1e-6"}),
        ("-aa -1e-3 -bb -.5,2 -cc -inf", {"aa": "-1e-3", "bb": "-.5,2", "cc": "-inf"}),
        ("mesh.msh --beta2 10 --shift -1 --name=x -n 4 -", {}),
        ("-ksp_view --level 3 -log_view -v 2", {"ksp_view": None, "log_view": None}),
        ("--plot -ksp_monitor -- -pc_type lu", {"ksp_monitor": None}),
        ("-pc_type lu -pc_type gamg", {"pc_type": "gamg"}),
        ("-info -o/tmp/out", {"info": None}),
    ],
)
def test_which_arguments_are_for_petsc(line, options):
    assert petsc_options(line.split()) == options


@pytest.mark.parametrize("arguments", [["-options_file"], ["-options_file", "missing.txt"]])
def test_a_missing_options_file_is_reported(monkeypatch, arguments):
    monkeypatch.setattr(sys, "argv", ["script.py", *arguments])
    with pytest.raises(fdal_dolfinx.InputError, match="-options_file takes a file"):
        insert_command_line()


@pytest.mark.parametrize(
    ("imports", "ranks"),
    [
        ("import fdal_dolfinx, dolfinx; from petsc4py import PETSc", 1),
        ("from mpi4py import MPI; from petsc4py import PETSc; import fdal_dolfinx", 2),
    ],
)
def test_the_command_line_reaches_petsc(monkeypatch, tmp_path, imports, ranks):
    file = tmp_path / "petsc options"
    file.write_text('# A comment\n-from_file "a b"\n-ksp_rtol 1\n')
    monkeypatch.setitem(os.environ, "PETSC_OPTIONS", "-from_environment 3 -ksp_rtol 0.5")
    code = f"""{imports}
import json
options = PETSc.Options()
options["from_script"] = "kept"
fdal_dolfinx.box_mesh
names = "ksp_rtol", "from_file", "from_environment", "from_script"
PETSc.Sys.Print(json.dumps([options[name] for name in names]))
PETSc.Vec().createMPI(4).scale(2.0)
"""
    arguments = ["-ksp_rtol", "1e-6", "-options_file", file, "-from_script", "lost", "-log_view"]
    result = run_python("-c", code, *arguments, ranks=ranks)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout.splitlines()[0]) == ["1e-6", "a b", "3", "kept"]
    assert "VecScale" in result.stdout


def test_the_log_can_be_a_flame_graph(tmp_path):
    code = (
        "import fdal_dolfinx, time; fdal_dolfinx.box_mesh; from petsc4py import PETSc\n"
        "with PETSc.Log.Event('Nap'): time.sleep(0.05)"
    )
    result = run_python("-c", code, "-log_view", ":log.txt:ascii_flamegraph", cwd=tmp_path)
    assert "Nap" in (tmp_path / "log.txt").read_text(), result.stderr


def test_a_hung_process_fails_its_test_with_a_trace(tmp_path):
    code = "import time\ndef stuck(): time.sleep(100)\nstuck()"
    with pytest.raises(pytest.fail.Exception, match="line 2 in stuck"):
        run_python("-c", code, cwd=tmp_path, timeout=2)
