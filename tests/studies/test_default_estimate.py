"""The estimate that a user gets without asking, which conftest.py turns off for other tests."""

import pytest

from helpers.common import solve
from helpers.exact import ElasticInclusion, Inclusion
from helpers.known_answers import inclusion

# Curved, so that the estimate comes from the second solve and not from the facets.
DISK = inclusion(Inclusion(2, 100), 16, 2, order=2)


@pytest.fixture(autouse=True)
def users_environment(monkeypatch):
    monkeypatch.delenv("FDAL_ESTIMATE", raising=False)


@pytest.mark.parametrize(
    "known",
    [
        pytest.param(DISK, marks=pytest.mark.parallel),
        inclusion(ElasticInclusion(10), 16, 2, order=2),
        inclusion(Inclusion(3, 100), 8, 1),
    ],
    ids=["disk", "elastic disk", "ball"],
)
def test_the_default_estimate_covers_the_true_error(comm, known):
    solution = solve(known.problem(comm))
    estimate, error = solution.report["error_estimate"], known.error_of(solution, 20_000)
    assert estimate is not None, solution.report["estimate_basis"]
    assert error < estimate < 3 * error


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_only_a_sharp_problems_first_solve_gets_one(comm):
    with DISK.problem(comm) as problem:
        first, second = (problem.solve().report["error_estimate"] for _ in range(2))
    assert first > 0 and second is None
    assert solve(DISK.problem(comm, method="dlm")).report["error_estimate"] is None
