"""Helpers shared by the tests."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run_python(*arguments, ranks=1, cwd=ROOT, timeout=400):
    """Run Python with these arguments in new processes; a hang fails the test."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = [shutil.which("mpirun", path=search), "-n", str(ranks), *command]
    environment = {
        # Open MPI refuses more ranks than cores unless told otherwise.
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        **os.environ,
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
    }
    return subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=timeout
    )
