import os

from mpi4py import MPI

import meshio
import pytest

# Second solves would slow every test, and every command that one starts.
os.environ["FDAL_ESTIMATE"] = "0"


def pytest_configure(config):
    config.addinivalue_line("markers", "many_ranks: also run on 2, 3 and 4 ranks")
    # xdist would replace a dead worker, and then repeat the fatal test or wait for ever.
    config.option.maxworkerrestart = "0"


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm, tmp_path):
    """A temporary folder that is the same on every rank."""
    yield comm.bcast(tmp_path)
    comm.barrier()


@pytest.fixture
def write(comm, shared_path):
    """Write text, bytes or a meshio mesh on rank 0, and return the path."""

    def write(name, content, **options):
        path = shared_path / name
        if comm.rank == 0:
            if isinstance(content, meshio.Mesh):
                meshio.write(path, content, **options)
            else:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
        comm.barrier()
        return path

    return write


@pytest.fixture
def gmsh():
    """A running session, which reading must leave alone."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"needs the extra fdal_dolfinx[gmsh], and OpenGL and X libraries: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()
