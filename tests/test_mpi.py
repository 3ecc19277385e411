"""Reruns the tests marked `parallel` on several ranks."""

import pytest

from support import run_python


@pytest.mark.parametrize("ranks", [2])
def test_parallel_tests_pass(ranks):
    result = run_python("-m", "pytest", "-q", "-x", "-m", "parallel", ranks=ranks)
    assert result.returncode == 0, result.stdout + result.stderr
