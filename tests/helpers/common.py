"""Helpers shared by the tests."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from dolfinx import fem

import fdal_dolfinx as fdal

ROOT = Path(__file__).resolve().parents[2]
OVERSUBSCRIBE = "PRTE_MCA_rmaps_default_mapping_policy"


def run_python(*arguments, ranks=1, cwd=ROOT, timeout=400):
    """Run Python with these arguments in new processes; a hang fails the test, with a trace."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = [shutil.which("mpirun", path=search), "-n", str(ranks), *command]
    environment = {
        # Open MPI refuses more ranks than cores unless told otherwise.
        **({} if "PRTE_MCA_mapby" in os.environ else {OVERSUBSCRIBE: ":oversubscribe"}),
        # MPICH's waiting ranks otherwise spin through the time of those that have work.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": str(int(ranks > (os.cpu_count() or 1))),
        **os.environ,
        "PYTHONFAULTHANDLER": "1",
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen(command, cwd=cwd, env=environment, **pipes) as process:
        try:
            output, errors = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            pytest.fail(f"{command} still ran after {timeout} s:\n{_abort(process)}", pytrace=False)
        except BaseException:
            process.kill()
            raise
    return subprocess.CompletedProcess(command, process.returncode, output, errors)


def _abort(process):
    """End a process and all that it started, and return their output, with Python's traces."""
    family = [process, *process.children(recursive=True)]
    for member in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            # mpirun is spared at first, since it passes on what the ranks print.
            if Path(member.exe()) == Path(sys.executable).resolve():
                member.send_signal(signal.SIGABRT)
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.communicate(timeout=10)
    for member in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    return "".join(process.communicate())


def box(comm, cells, dim=2, simplex=False):
    """The box [-1, 1]^dim."""
    return fdal.box_mesh(comm, [-1] * dim, [1] * dim, cells, simplex=simplex)


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def distance(u, reference):
    """The maximum norm of a difference of two functions, relative to the second."""
    comm = u.function_space.mesh.comm
    sizes = [np.abs(v).max(initial=0) for v in (u.x.array - reference.x.array, reference.x.array)]
    return comm.allreduce(sizes[0], MPI.MAX) / comm.allreduce(sizes[1], MPI.MAX)


def solve(problem):
    with problem:
        return problem.solve()
