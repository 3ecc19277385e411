"""Which environment the make targets build, and when. Stand-ins play conda and the wheel."""

import shutil
import subprocess

import pytest

from helpers.common import ROOT

UTILITIES = ["bash", "cat", "cksum", "cp", "dirname", "env", "head", "mkdir", "mv", "rm", "tail"]
# Logs its action, and makes an environment whose programs all succeed.
WORKING_TOOL = """echo "$2" >>"$LOG"
mkdir -p "$4/bin"
for name in python mpirun fdal; do cp "$SUCCEED" "$4/bin/$name"; done"""
FAILING_TOOL = 'echo "$2" >>"$LOG"; mkdir -p "$4/bin"; echo "No network"; exit 1'
WHEEL = """echo wheel >>"$LOG"
mkdir -p .venv/bin && cp "$SUCCEED" .venv/bin/python"""


def write_script(path, text):
    path.write_text(f"#!/usr/bin/env bash\n{text}\n")
    path.chmod(0o755)


class Machine:
    """A checkout, and a PATH with no Python and no conda."""

    def __init__(self, folder):
        self.checkout, self.bin, self.log = folder / "checkout", folder / "bin", folder / "log"
        shutil.copytree(ROOT / ".ci", self.checkout / ".ci")
        for name in ("environment.yml", "pyproject.toml"):
            shutil.copy(ROOT / name, self.checkout)
        write_script(self.checkout / ".ci/build-venv", WHEEL)
        self.bin.mkdir()
        write_script(self.bin / "succeed", "")
        for name in UTILITIES:
            (self.bin / name).symlink_to(shutil.which(name))

    def set_up(self, status=0, **variables):
        """What was built; the messages are left in `said`."""
        self.log.write_text("")
        variables |= {"PATH": self.bin, "LOG": self.log, "SUCCEED": self.bin / "succeed"}
        result = subprocess.run(
            [".ci/with-env", "run"],
            cwd=self.checkout,
            env=variables,
            capture_output=True,
            text=True,
        )
        self.said = result.stderr + result.stdout
        assert result.returncode == status, self.said
        return self.log.read_text().split()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_any_tool_builds_the_environment_once(machine, tool):
    write_script(machine.bin / tool, WORKING_TOOL)
    assert machine.set_up() == ["create"]
    assert machine.said.index("GB on disk") < machine.said.index(f"{tool} activate")
    (machine.bin / tool).unlink()
    assert machine.set_up() == []
    assert ".conda/bin/python has DOLFINx" in machine.said


def test_the_wheel_can_be_chosen(machine):
    write_script(machine.bin / "conda", WORKING_TOOL)
    assert machine.set_up(FDAL_VENV="1") == ["wheel"]


def test_without_a_tool_the_wheel_is_taken_unless_conda_is_required(machine):
    assert machine.set_up() == ["wheel"]
    assert "no hypre" in machine.said
    assert machine.set_up(status=3, FDAL_CONDA="1") == []


def test_a_path_with_a_space_gets_the_wheel_at_once(machine):
    write_script(machine.bin / "conda", WORKING_TOOL)
    machine.checkout = machine.checkout.rename(machine.checkout.with_name("a checkout"))
    assert machine.set_up() == ["wheel"]
    assert "path with a space" in machine.said


def test_a_failed_build_is_repeated_only_on_request(machine):
    write_script(machine.bin / "conda", FAILING_TOOL)
    assert machine.set_up() == ["create", "wheel"]
    assert "No network" in machine.said
    assert not (machine.checkout / ".conda").exists()
    assert machine.set_up() == ["wheel"]
    assert "FDAL_CONDA=1" in machine.said
    write_script(machine.bin / "conda", WORKING_TOOL)
    assert machine.set_up(FDAL_CONDA="1") == ["create"]
    assert machine.set_up() == []


def test_the_environment_is_repaired(machine):
    write_script(machine.bin / "conda", WORKING_TOOL)
    machine.set_up()
    (machine.checkout / "environment.yml").write_text("changed")
    assert machine.set_up() == ["update"]
    (machine.checkout / ".conda/bin/mpirun").unlink()
    assert machine.set_up() == ["update"]
    (machine.checkout / ".conda/.complete").unlink()
    assert machine.set_up() == ["create"]
    machine.checkout = machine.checkout.rename(machine.checkout.with_name("moved"))
    assert machine.set_up() == ["create"]
