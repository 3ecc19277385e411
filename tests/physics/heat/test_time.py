"""`march`, against exact solutions and the balance of heat."""

import json
import math

import numpy as np
import pytest
import scipy.optimize
from dolfinx import fem

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import main
from fdal_dolfinx.output.history import History
from helpers.common import ROOT, box
from helpers.heat import ALONG, METHODS, WALL, drawn, last, layers, orders, over_seeds
from helpers.meshes import cell_tags

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MATERIALS = {"beta": 1.0, "beta2": 4.0, "capacity": 1.0, "capacity2": 3.0}


def slowest_mode():
    """Of the two layers, held at x = 0 and insulated at x = 1: its shape and rate of decay."""
    ratio = math.sqrt(3 / 4)

    def mismatch(k):
        return 1 / math.tan(k * WALL) - 4 * ratio * math.tan(ratio * k * (1 - WALL))

    k = scipy.optimize.brentq(mismatch, 0.1, 2)
    inner = math.sin(k * WALL) / math.cos(ratio * k * (1 - WALL))
    return (lambda x: np.sin(k * x[0])), (lambda x: inner * np.cos(ratio * k * (1 - x[0]))), k**2


def decay_error(comm, method, cells, steps):
    outer, inner, rate = slowest_mode()

    def mode(x):
        return np.where(x[0] < WALL, outer(x), inner(x))

    data = {"bcs": {"xmin": 0}, "method": method, **MATERIALS}
    with fdal.diffusion(*layers(comm, cells), **data) as problem:
        solution = last(
            problem.march(1 / steps, steps, outer if method == "sharp" else mode, inner)
        )
    assert solution.time == pytest.approx(1)
    return np.abs(solution.at(ALONG) - math.exp(-rate) * mode(ALONG.T)).max()


def test_the_sharp_method_is_second_order_in_space_and_time(comm):
    errors = [decay_error(comm, "sharp", 10 * n, 3 * n) for n in (1, 2, 4)]
    assert orders(errors).min() > 1.8 and errors[-1] < 2e-4, errors


def test_fd_dlm_keeps_its_first_order(comm):
    errors = [decay_error(comm, "dlm", 10 * n, 3 * n) for n in (1, 4)]
    assert orders(errors)[0] > 1.6 and errors[-1] < 2e-3, errors


def test_data_that_read_the_clock_keep_the_second_order(comm):
    """u = exp(t + x) in one material, on a grid so fine that the steps cause the error."""
    background, body = layers(comm, 800, 0.99)
    clock, errors = fem.Constant(background, 0.0), []

    def exact(x):
        return np.exp(clock.value + x[0])

    data = {"bcs": {"xmin": exact, "xmax": exact}, "method": "sharp", "capacity": 1.0}
    with fdal.diffusion(background, body, preconditioner="direct", **data) as problem:
        for steps in (8, 16):
            clock.value = 1.0
            solution = last(problem.march(0.25 / steps, steps, exact, clock=clock))
            assert solution.time == pytest.approx(1.25) == float(clock.value)
            errors.append(np.abs(solution.at(ALONG) - exact(ALONG.T)).max())
    assert orders(errors).min() > 1.75, errors


@pytest.mark.parametrize("method", METHODS)
def test_a_jump_at_the_start_or_later_does_not_overshoot(comm, method):
    """Heat flows from a side that jumps by 80 as 80 / √(πt)."""
    bcs, dt = {"xmin": 100.0}, 1e-3
    with fdal.diffusion(*layers(comm, 200), bcs=bcs, method=method, **MATERIALS) as problem:
        steps = problem.march(dt, 5, 20.0)
        first, solver = next(steps), problem._solver
        assert first.at(ALONG).min() > 20 - 1e-5 and first.report["u_max"] < 100 + 1e-9
        assert first.side_flux["xmin"] == pytest.approx(20 / math.sqrt(math.pi * dt), rel=0.2)
        next(steps)
        bcs["xmin"] = 180.0
        third = next(steps)
        assert third.report["u_max"] < 180 + 1e-9
        entered = 40 * math.sqrt(dt / math.pi) * (math.sqrt(5) + math.sqrt(3))
        assert last(steps).report["heat"]["sides"]["xmin"] == pytest.approx(entered, rel=0.01)
        assert problem._solver is solver


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
def test_an_insulated_box_keeps_the_heat_of_a_pulse(comm, method):
    power, body = np.array(50.0), fdal.box_mesh(comm, [-0.33, -0.21], [0.27, 0.29], 6)
    with fdal.diffusion(
        box(comm, 8), body, f2=power, bcs=[], method=method, **MATERIALS
    ) as problem:
        for solution in problem.march(2.0, 8, 20.0, 90.0):
            power[...] = 50.0 if solution.time < 3 else 0.0
    assert solution.report["heat"]["stored"] == pytest.approx(50 * 0.3 * 4, rel=1e-7)
    mean = (20 * 3.7 + 90 * 3 * 0.3 + 50 * 0.3 * 4) / (3.7 + 3 * 0.3)
    assert solution.at([[0, 0], [0.9, -0.8]]) == pytest.approx([mean, mean], rel=1e-6)


def test_short_steps_neither_drift_in_curved_cells_nor_grow_in_cut_ones(comm):
    """One needs a single rule for the capacity, and the other trace constants without it."""
    body = fdal.disk_mesh(comm, [0.03, 0.01], 0.4, 1, order=2)
    data = {"bcs": {"all": lambda x: x[0]}, "capacity": 1.0, "method": "sharp"}
    points = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
    with fdal.diffusion(box(comm, 12), body, **data) as problem:
        at_rest = last(problem.march(1e-5, 2, problem.solve()))
        disturbed = last(problem.march(5e-4, 16, 0.0, 1.0))
    assert at_rest.at(points) == pytest.approx(points[:, 0], abs=1e-6)
    assert np.abs(disturbed.at(points)).max() < 1.001


def test_the_two_sides_of_a_slit_keep_their_own_past(comm):
    """Also from one march to the next. The left side warms evenly, and the right one not at all."""
    data = {"bcs": [], "method": "sharp", **MATERIALS, "beta2": 0.0}
    source = np.array(0.0)
    meshes = layers(comm, 10, WALL, WALL + 1e-3)
    hot_left = fdal.diffusion(*meshes, **data | {"bcs": {"xmin": 5, "xmax": 1}}).solve()
    with fdal.diffusion(*meshes, f=source, **data) as problem:
        earlier = last(problem.march(1e-3, 2, hot_left))
        source[...] = 100.0
        solution = last(problem.march(1e-3, 3, earlier))
    expected = np.where(ALONG[:, 0] < WALL, 5.3, 1.3)
    assert solution.at(ALONG) == pytest.approx(expected, rel=1e-6)


def test_fd_dlm_refuses_a_soft_body_that_only_the_capacity_holds(comm):
    body = fdal.disk_mesh(comm, [0, 0], 0.5, 0)
    with fdal.diffusion(box(comm, 16), body, 1, 1e-3, capacity=1.0) as problem:
        problem.solve_from_past(1e4)
        with pytest.raises(fdal.InputError, match="too soft"):
            problem.march(1e-4, 1)


def test_bad_marches_are_refused(comm):
    background, body = layers(comm, 10, 0.3, 0.6)
    with fdal.diffusion(background, body, method="sharp", **MATERIALS) as problem:
        for arguments in (
            (0, 1),
            (math.nan, 1),
            (1, 0),
            (1, 2.5),
            (1, 1, math.inf),
            (1, 1, [1, 2]),
        ):
            with pytest.raises(fdal.InputError, match=r"dt|steps|initial"):
                problem.march(*arguments)
        first, second = problem.march(1, 2), problem.march(1, 2)
        with pytest.raises(fdal.InputError, match="Another march"):
            next(first)
        next(second)
        body.geometry.x[:, 0] += 0.01
        with pytest.raises(fdal.InputError, match="has moved"):
            next(second)
    with pytest.raises(fdal.InputError, match="capacity2 must be zero or positive"):
        fdal.diffusion(background, body, capacity2=-1)


@over_seeds([0])
@pytest.mark.filterwarnings("ignore:.*[Rr]efine|A wire:UserWarning")
def test_any_problem_balances_its_heat_and_ends_in_its_steady_state(comm, seed):
    case, meshes, arguments = drawn(comm, seed)
    capacity, capacity2, dt = 10 ** np.random.default_rng([seed, 3]).uniform(
        [-1, -1, -4], [1, 1, 0]
    )
    with fdal.diffusion(*meshes, capacity=capacity, capacity2=capacity2, **arguments) as problem:
        early, steady = last(problem.march(dt, 3, 1.0, -1.0)), problem.solve()
        late = last(problem.march(1e12, 2, early))
    heat = early.report["heat"]
    entered = [heat["sources"], *heat["sides"].values()]
    assert sum(entered) == pytest.approx(heat["stored"], abs=1e-6 * np.abs(entered).sum())
    expected = steady.at(case.points)
    np.testing.assert_allclose(late.at(case.points), expected, atol=1e-6 * np.nanmax(abs(expected)))


COMMAND = (
    f"solve {ROOT}/meshes/bracket.msh --cells 16 --beta2 4 --capacity2 3 --f2 10 --bc none "
    "--initial 20 --until 1 --dt 0.3 --probe 0,0.1 --output out --plot u.png --json report.json"
)


def test_the_command_writes_a_series_and_keeps_it_when_interrupted(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def written():
        table = np.loadtxt("out/history.csv", delimiter=",", skiprows=1)
        report = json.loads((tmp_path / "report.json").read_text())
        assert (tmp_path / "out/body.pvd").read_text().count("timestep") == len(table)
        assert [row["probes"][0] for row in report["history"]] == pytest.approx(table[:, 3])
        assert table[:, 2] == pytest.approx(10 * report["body_measure"] * table[:, 0])
        (tmp_path / "u-history.png").unlink()
        return table[:, 0].tolist()

    assert main(COMMAND.split()) == 0 and written() == [0.25, 0.5, 0.75, 1]
    assert "step 4 of 4" in capsys.readouterr().out and (tmp_path / "u.png").exists()

    def interrupted(history, solution, add=History.add):
        if solution.time > 1.2:
            raise KeyboardInterrupt
        add(history, solution)

    monkeypatch.setattr(History, "add", interrupted)
    assert main([*COMMAND.split(), "--until", "2", "--dt", "0.5"]) == 130
    assert written() == [0.5, 1]

    (tmp_path / "out/history.csv").write_text("someone else's")
    assert main(COMMAND.split()) == 1 and "another program" in capsys.readouterr().err


def test_the_command_passes_on_a_flow_and_radiation(monkeypatch):
    given = {}

    def diffusion(*meshes, **data):
        given.update(data)
        raise fdal.InputError("That will do.")

    monkeypatch.setattr("fdal_dolfinx.cli.solve.diffusion", diffusion)
    options = (
        "--cells 8 --beta2 1 --velocity 1,2 --velocity2 0,0 --capacity 3 --radiation all=0.5,100"
    )
    assert main(["solve", f"{ROOT}/meshes/bracket.msh", *options.split()]) == 1
    assert given["bcs"] == {"all": fdal.Radiation(0.5, 100)} and given["capacity"] == 3
    assert list(given["velocity"]) == [1, 2] and not np.any(list(given["velocity2"].values()))


def test_a_warning_comes_once_though_its_numbers_change(comm):
    background, body, beta2 = layers(comm, 4)[0], layers(comm, 12)[1], np.array(1e4)
    with (
        fdal.diffusion(background, body, 1, beta2, capacity2=2, bcs={"xmin": 1}) as problem,
        pytest.warns(UserWarning, match="A stiff body") as caught,
    ):
        for _ in problem.march(0.1, 3):
            beta2 *= 2
    assert sum("A stiff body" in str(warning.message) for warning in caught) == 1


@pytest.mark.parallel
def test_a_hole_beside_a_very_stiff_part_stores_no_heat(comm):
    """Such a body is applied by its form, which must leave out the hole as its matrix does."""
    background, body = layers(comm, 10, 0.4)
    data = {"tags": cell_tags(body, lambda x: 1 + (x[0] > 0.6)), "bcs": {"xmin": 300, "xmax": 300}}
    holed = {1: 1e8, 2: 0}
    with fdal.diffusion(background, body, 1, holed, capacity=2, method="sharp", **data) as problem:
        solution = last(problem.march(0.1, 1, 300))
    assert solution.at([[0.2, 0.1], [0.5, 0.1]]) == pytest.approx([300, 300], abs=1e-4)
    assert solution.side_flux["xmax"] == pytest.approx(0, abs=1e-4)
