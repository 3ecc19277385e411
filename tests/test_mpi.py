"""Reruns the marked tests on several ranks."""

import faulthandler

import pytest

from helpers.common import run_python


@pytest.mark.parametrize(
    ("ranks", "marker"), [(2, "parallel or many_ranks"), (3, "many_ranks"), (4, "many_ranks")]
)
def test_parallel_tests_pass(ranks, marker):
    # The time limit of one test holds for each of those inside, not for their sum.
    faulthandler.cancel_dump_traceback_later()
    result = run_python("-m", "pytest", "-q", "-x", "-m", marker, ranks=ranks, timeout=1200)
    assert result.returncode == 0, result.stdout + result.stderr
