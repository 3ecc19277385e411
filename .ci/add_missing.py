"""Supply the dependencies that an environment with DOLFINx lacks, without writing to it.

Usage: add_missing.py EXTRA. They go into a folder under .deps/, which is printed for PYTHONPATH.
Nothing is installed or printed if none is missing. The tests also get the libraries for mesh
files, where pip has them, unless FDAL_MESH_EXTRAS=0.
"""

import hashlib
import json
import os
import re
import subprocess
import sys
import tomllib
from importlib import metadata, util
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
MESH_EXTRAS = ("gmsh", "vtk")


def is_installed(requirement: str) -> bool:
    """Whether the required package is there, in whatever version."""
    name = re.split(r"[^\w.-]", requirement)[0]
    return any(metadata.distributions(name=name))


def pip_install(*arguments: str) -> str:
    """Run `pip install` and return its output."""
    quiet = ["-q", "--disable-pip-version-check", "--root-user-action=ignore"]
    command = [sys.executable, "-m", "pip", "install", *quiet, *arguments]
    result = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if result.returncode:
        raise RuntimeError("see its message above")
    return result.stdout


def install(requirements: list[str], folder: Path) -> None:
    """Put the requirements, and what they need that the environment lacks, into a folder."""
    # Told to ignore the environment, pip would bring a second NumPy. So plan first.
    plan = json.loads(pip_install("--dry-run", "--report", "-", *requirements))["install"]
    pins = [f"{item['metadata']['name']}=={item['metadata']['version']}" for item in plan]
    if replaced := [pin for pin in pins if is_installed(pin)]:
        raise RuntimeError(f"that would replace installed packages by {', '.join(replaced)}")
    print(f"Installing {', '.join(pins)} into {folder}.", file=sys.stderr)
    # --target would drop the shared library of Gmsh, which lies outside site-packages.
    place = ["--prefix", str(folder), "--no-warn-script-location"]
    pip_install("--no-deps", "--ignore-installed", *place, *pins)


def supply(missing: list[str]) -> list[Path]:
    """The folders to import these requirements from; they are filled the first time."""
    key = hashlib.sha256(repr(("prefix", sys.prefix, sys.version, missing)).encode()).hexdigest()
    folder = CHECKOUT / ".deps" / key[:12]
    if not (folder / ".complete").exists():
        install(missing, folder)
        (folder / ".complete").touch()
    # The layout under a prefix differs between distributions.
    return sorted(folder.rglob("*-packages"))


def main(extra: str) -> None:
    """Print the folders that complete the environment for the library and one of its extras."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = project["dependencies"] + extras.get(extra, [])
    folders = []
    if missing := [requirement for requirement in wanted if not is_installed(requirement)]:
        try:
            folders += supply(missing)
        except RuntimeError as error:
            sys.exit(
                f"{sys.executable} lacks {', '.join(missing)}, and pip cannot add them: {error}.\n"
                "Install them with the package manager that installed DOLFINx."
            )
    if extra == "test" and os.environ.get("FDAL_MESH_EXTRAS") != "0":
        # By import name, since system packages of these two may have no metadata.
        for library in (name for name in MESH_EXTRAS if not util.find_spec(name)):
            try:
                folders += supply(extras[library])
            except RuntimeError as error:
                print(f"pip cannot add {library}: {error}. Its tests will skip.", file=sys.stderr)
    if folders:
        print(*folders, sep=os.pathsep)


if __name__ == "__main__":
    main(sys.argv[1])
