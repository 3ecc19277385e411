"""The paper's preconditioners against its counts and against the authors' program."""

import itertools

import numpy as np
import pytest
import scipy.linalg

import fdal_dolfinx as fdal
from fdal_dolfinx.methods.dlm.published.spectra import gathered
from fdal_dolfinx.paper import cases
from fdal_dolfinx.support.linalg import BlockVector, Owner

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
        pytest.param(
            cases.disk,
            2,
            1e7,
            {"preconditioner": "al", "weight": "full"},
            7,
            marks=pytest.mark.parallel,
        ),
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
        pytest.param(cases.elasticity, 1, 20, {"weight": "mixed"}, 17, marks=pytest.mark.parallel),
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


@pytest.mark.parallel
@pytest.mark.parametrize("blocks", ["shell", "fieldsplit"])
@pytest.mark.parametrize(
    ("name", "weight"),
    [*itertools.product(AUGMENTED, ["full", "diagonal"]), ("mal", "mixed"), ("mal-ideal", "mixed")],
)
def test_the_weight_is_the_one_in_the_dense_formulas(comm, name, weight, blocks):
    """The operator and, with tight inner solves, the preconditioner, on a random vector."""
    splits = {"al": ["primal"], "mal": ["background", "body"]}.get(name, [])
    options = {"fdal_blocks": blocks} | {f"fieldsplit_{s}_ksp_atol": 1e-9 for s in splits}
    with cases.square(
        comm, 0, 10, preconditioner=name, weight=weight, petsc_options=options
    ) as problem:
        ksp, system = problem.ksp, problem.blocks
        matrices = system.A, system.A2, system.C, system.C2, system.M
        A, A2, C, C2, M = (gathered(matrix).toarray() for matrix in matrices)
        with Owner() as own:
            x, product, solved = (
                own(BlockVector([system.A, system.A2, system.M])) for _ in range(3)
            )
            x.array[:] = np.random.default_rng(comm.rank).standard_normal(len(x.array))
            x.mark_changed()
            own(ksp.getOperators()[0]).mult(x.whole, product.whole)
            ksp.getPC().apply(x.whole, solved.whole)
            x, product, solved = (
                np.concatenate([np.concatenate(comm.allgather(part)) for part in vector.parts])
                for vector in (x, product, solved)
            )
    W = M @ M if weight == "full" else np.diag(np.diag(M @ M))
    B, n = np.hstack([C, -C2]), len(A)
    first = 10 * C.T @ np.linalg.solve(W, B)
    second = (
        -(1e-2 if "mal" in name else 10)
        * C2.T
        @ np.linalg.solve(M @ M if weight == "mixed" else W, B)
    )
    primal = scipy.linalg.block_diag(A, A2) + np.vstack([first, second])
    np.testing.assert_allclose(product, np.block([[primal, B.T], [B, 0 * W]]) @ x, atol=1e-9)
    if "mal" in name:
        primal[n:, :n] = 0
    expected = np.linalg.solve(np.block([[primal, B.T], [0 * B, -W / 10]]), x)
    np.testing.assert_allclose(solved, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", AUGMENTED)
def test_the_weight_is_an_option_too_and_keeps_its_default(comm, name):
    def count(**options):
        return solve(cases.square, comm, 0, 10, preconditioner=name, **options).iterations

    default, other = ("full", "diagonal") if "ideal" in name else ("diagonal", "full")
    assert count() == count(weight=default) != count(petsc_options={"fdal_weight": other})


@pytest.mark.parallel
def test_a_bad_weight_is_refused(comm):
    with pytest.raises(fdal.InputError, match="takes diagonal, full; got 'mixed'"):
        solve(cases.square, comm, 0, 10, preconditioner="al", weight="mixed")
    with pytest.raises(fdal.InputError, match="weight belongs to method='dlm'"):
        cases.manufactured(comm, 0, method="sharp", weight="full")


@pytest.mark.parallel
def test_the_background_takes_fewer_cycles_than_in_the_paper(comm):
    """`mal`'s speed rests on this; the paper's mean is 8."""
    report = solve(cases.square, comm, 3, 1e7).report
    assert report["cycles"] / report["iterations"] < 7


def test_a_strong_augmentation_in_3d_keeps_the_inner_count_moderate(comm):
    """γ₁ = 40 acts as the paper's γ₁ does at level 4; smoothing with ICC takes 57 cycles here."""
    report = solve(cases.elasticity, comm, 2, 20, gamma1=40, rtol=1e-3).report
    assert report["cycles"] / report["iterations"] < 40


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


@pytest.mark.parallel
def test_the_sharp_methods_errors_have_full_order_and_match_sampling(comm):
    coarse, fine = (solve(cases.manufactured, comm, k, method="sharp") for k in (0, 1))
    errors = np.array([cases.sharp_errors(coarse), cases.sharp_errors(fine)])
    assert np.log2(errors[0] / errors[1]) == pytest.approx([2, 1], rel=0.15)

    # A thousand of these points fall between the polygon and the circle.
    x, step = np.random.default_rng(0).uniform(-1.4, 1.4 - 1e-6, (100_000, 2)), 1e-7

    def error(points):
        r2 = np.sum(points**2, axis=1)
        return coarse.at(points) - np.where(r2 < 1, (31 - r2) / 40, (4 - r2) / 4)

    values = error(x)
    slopes = sum(((error(x + step * axis) - values) / step) ** 2 for axis in np.eye(2))
    sampled = 2.8 * np.sqrt([np.mean(values**2), np.mean(values**2 + slopes)])
    assert errors[0] == pytest.approx(sampled, rel=0.05)
