"""The paper's preconditioners against its counts and against the authors' program."""

import numpy as np
import pytest

from fdal_dolfinx.paper import cases

AUGMENTED = ["al", "al-ideal", "mal", "mal-ideal"]


def solve(case, *arguments, **options):
    with case(*arguments, **options) as problem:
        return problem.solve()


# From the paper's tables.
@pytest.mark.parametrize(
    ("case", "level", "jump", "options", "published"),
    [
        pytest.param(cases.square, 2, 1e7, {}, 19, marks=pytest.mark.parallel),
        (cases.square, 2, 10, {"gamma2": 1e-3}, 17),
        (cases.disk, 2, 1e3, {}, 16),
        (cases.square, 2, 1e7, {"preconditioner": "al-ideal"}, 7),
        (cases.disk, 2, 10, {"preconditioner": "al-ideal"}, 7),
        (cases.disk, 2, 1e3, {"preconditioner": "block-triangular"}, 13),
        pytest.param(
            cases.disk,
            2,
            1e7,
            {"preconditioner": "block-triangular"},
            20,
            marks=pytest.mark.parallel,
        ),
        (cases.neumann, 2, 1e7, {}, 15),
        (cases.square, 2, 1e7, {"element": "Q1-Q1B-Q0"}, 19),
        (cases.manufactured, 2, 1, {}, 8),
        (cases.manufactured, 2, 3, {}, 17),
        (cases.elasticity, 1, 20, {}, 17),
    ],
)
def test_published_counts(comm, case, level, jump, options, published):
    count = solve(case, comm, level, jump, **options).iterations
    assert abs(count - published) <= max(3, 0.2 * published)


def test_counts_that_the_paper_does_not_tabulate(comm):
    counts = {n: solve(cases.disk, comm, 2, 1e7, preconditioner=n).iterations for n in AUGMENTED}
    # An independent GMRES in SciPy, with exact solves and W = diag(M²), takes 13 iterations.
    assert abs(counts["al"] - 13) <= 1
    assert counts["al-ideal"] <= counts["mal-ideal"] < counts["mal"]


@pytest.mark.parallel
@pytest.mark.parametrize("name", AUGMENTED)
def test_shell_and_fieldsplit_agree(comm, name):
    solutions = []
    for blocks, kind in (("shell", "python"), ("fieldsplit", "fieldsplit")):
        options = {"preconditioner": name, "petsc_options": {"fdal_blocks": blocks}}
        with cases.square(comm, 1, 1e3, **options) as problem:
            solutions.append(problem.solve())
            assert problem.ksp.getPC().getType() == kind
    shell, fieldsplit = solutions
    assert abs(shell.iterations - fieldsplit.iterations) <= 1
    np.testing.assert_allclose(shell.u.x.array, fieldsplit.u.x.array, atol=1e-7)


@pytest.mark.parametrize("name", AUGMENTED)
def test_gammas_are_arguments_and_options(comm, name):
    def count(**options):
        return solve(cases.square, comm, 0, 10, preconditioner=name, **options).iterations

    default = count()
    for gamma, value in ({"gamma1": 1, "gamma2": 10} if "mal" in name else {"gamma": 0.1}).items():
        assert count(**{gamma: value}) == count(petsc_options={f"fdal_{gamma}": value}) != default


# `elliptic_interface` of fdrmrc/fictitious_domain_AL_preconditioners, commit 462bfee, at level 3.
@pytest.mark.parametrize(
    ("case", "beta2", "values"),
    [
        (cases.square, 10, [0.3194785, 0.3121300, 0.2005028]),
        (cases.square, 1e3, [0.3076919, 0.3076068, 0.1994859]),
        (cases.disk, 10, [0.3353446, 0.3138821, 0.2008411]),
        pytest.param(
            cases.disk, 1e3, [0.3311658, 0.3138315, 0.2008366], marks=pytest.mark.parallel
        ),
    ],
)
def test_mal_gives_the_authors_values(comm, case, beta2, values):
    solution = solve(case, comm, 3, beta2)
    assert solution.report["preconditioner"] == "mal"
    found = solution.at([[0, 0], [0.25, 0.25], [-0.5, 0.5]])
    np.testing.assert_allclose(found, values, rtol=0, atol=1e-6)


@pytest.mark.parallel
def test_manufactured_errors_are_the_authors(comm):
    errors = np.array(
        [cases.manufactured_errors(solve(cases.manufactured, comm, k).u) for k in range(4)]
    )
    # The same program's errors, to the three digits that it prints.
    theirs = [[1.40e-2, 0.249], [3.67e-3, 0.159], [1.69e-3, 0.109], [7.17e-4, 0.0760]]
    np.testing.assert_allclose(errors, theirs, rtol=5e-3)
    # Level 0 is too coarse to show the orders.
    orders = np.log2(errors[1] / errors[3]) / 2
    assert orders == pytest.approx([1, 0.5], rel=0.2)
