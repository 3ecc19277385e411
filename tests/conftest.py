import os

from mpi4py import MPI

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
