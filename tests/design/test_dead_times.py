"""Sampled models of plants with dead times, against closed forms and against runs with true delays."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import drive

GAINS, LAGS = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
DELAYS = np.array([[1, 3], [7, 3]])


def column(delays=DELAYS, **options):
    return b.TransferMatrix(GAINS, np.dstack([LAGS, np.ones((2, 2))]), delays, **options)


def steps(model, samples):
    """(times, outputs, inputs), by plain recursion."""
    x, found = np.zeros(model.B.shape), []
    for _ in range(samples):
        found.append(model.C @ x + model.D)
        x = model.A @ x + model.B
    return np.array(found)


def lag_steps(t, gain, lag, delay):
    return gain * -np.expm1(-np.maximum(t - delay, 0) / lag)


@pytest.fixture
def plant(wired):
    return lambda blocks, *wires: wired({"u": b.Inport(0.0), **blocks, "y": b.Outport()}, *wires)


def assert_it_follows_the_run(diagram, period, tolerance=1e-8, samples=60):
    model = diagram.linearize(sample_time=period)
    u, t = np.random.default_rng(0).normal(size=samples), period * np.arange(samples)
    expected = drive(diagram, u, t=t.round(12), settings={"rtol": 1e-11, "atol": 1e-13})
    predicted = control.forced_response(model, U=u).outputs
    assert_allclose(predicted, expected, atol=tolerance * abs(expected).max(), rtol=0)
    return model


@pytest.mark.parametrize(("delay", "registers"), [(6, 12), (6.2, 13), (0.1, 1), (0.1 * 15, 3), (np.pi, 7)])
def test_a_lag_with_dead_time(plant, delay, registers):
    block = b.FirstOrderPlusDeadTime(1.5, 20, delay)
    d = plant({"p": block}, "u p y")
    for model in (d.linearize(sample_time=0.5), *(lw.c2d(given, 0.5) for given in (block, d, d.linearize()))):
        assert (model.nstates, model.dt, getattr(model, "notes", [])) == (1 + registers, 0.5, [])
        assert_allclose(steps(model, 50)[:, 0, 0], lag_steps(0.5 * np.arange(50), 1.5, 20, delay), atol=1e-13)


@pytest.mark.parametrize("extra", [0, 0.4])
def test_a_matrix_shares_its_registers(extra):
    model = lw.c2d(column(DELAYS + extra, inputs=("R", "S"), outputs=("top", "bottom"), u0=[2, 1], y0=[96, 0.5]), 1.0)
    assert model.nstates == 4 + 7 + 3 + 2 * bool(extra) and model.state_labels[4:6] == ["R(k-1)", "R(k-2)"]
    assert (model.output_labels, list(model.u0), list(model.y0)) == (["top", "bottom"], [2, 1], [96, 0.5])
    assert_allclose(steps(model, 40), lag_steps(np.arange(40)[:, None, None], GAINS, LAGS, DELAYS + extra), atol=1e-12)


def test_a_matrix_as_a_plant():
    t = np.linspace(0, 30, 61)
    expected = [96, 0.5] + lag_steps(t[:, None, None], GAINS, LAGS, DELAYS + 0.3) @ [1, -2]
    assert_allclose(drive(column(DELAYS + 0.3, u0=[2, 1], y0=[96, 0.5]), b.Constant([3, -1]), t=t), expected, atol=1e-6)


def test_a_matrix_with_a_static_entry_an_integrator_and_a_gap(tmp_path, wired):
    block = b.TransferMatrix([[2, 0], [[1, 0], 3]], [[1, 1], [[1, 1], [1, 0]]], [[1.5, 9], [0, 0.25]])
    t = np.arange(6.0)
    expected = np.column_stack([2.0 * (t >= 1.5), np.exp(-t) + 3 * np.maximum(t - 0.25, 0)])
    assert_allclose(steps(lw.c2d(block, 1), 6).sum(axis=2), expected, atol=1e-13)
    wired({"u": b.Constant([1, 1]), "p": block}, "u p").save(tmp_path / "d.json")
    assert_allclose(lw.load(tmp_path / "d.json").simulate(times=t)["p"], expected, atol=1e-7)


def test_delays_before_and_after_a_plant_take_no_more_states_than_their_sum(plant):
    blocks = {"pipe": b.TransportDelay(4), "p": b.ZeroPole([], [-1, -2, -0.1]), "analyzer": b.TransportDelay(9.5)}
    assert assert_it_follows_the_run(plant(blocks, "u pipe p analyzer y"), 1.0).nstates == 3 + 4 + 10


def test_delays_between_lags(plant):
    blocks = {"a": b.FirstOrderPlusDeadTime(2, 3, 0.7), "b": b.FirstOrderPlusDeadTime(1, 1e-3, 1.45)}
    blocks |= {"c": b.FirstOrderPlusDeadTime(-1, 5, 2.2), "sum": b.Sum("++")}
    assert_it_follows_the_run(plant(blocks, "u a b c sum.in1 y", "a sum.in2"), 0.5)


@pytest.mark.parametrize("delay", [0.3, 3, 4.5])
def test_a_delay_inside_a_continuous_loop(plant, delay):
    blocks = {"e": b.Sum("+-"), "pi": b.PID(0.5, 0.05), "p": b.FirstOrderPlusDeadTime(2, 10, delay)}
    model = assert_it_follows_the_run(plant(blocks, "u e.in1 pi p y", "p e.in2"), 1.0, 1e-7)
    assert control.dcgain(model) == pytest.approx(1, abs=1e-8) and "1e-08" in model.notes[0]


def test_a_recycle_of_pure_delay(plant):
    blocks = {"mix": b.Sum("++"), "pipe": b.TransportDelay(1.5), "share": b.Gain(0.3)}
    assert_it_follows_the_run(plant(blocks, "u mix.in1 pipe share mix.in2", "pipe y"), 1.0, 1e-7)
    with pytest.raises(lw.DiagramError, match="fade too slowly"):
        plant(blocks | {"share": b.Gain(1.0)}, "u mix.in1 pipe share mix.in2", "pipe y").linearize(sample_time=1)


@pytest.mark.parametrize("period", [0.5, 1.5])
@pytest.mark.parametrize("delay", [1, 1.3])
def test_a_delay_inside_a_sampled_loop(plant, period, delay):
    blocks = {"e": b.Sum("+-"), "pi": b.PID(0.5, 0.1, sample_time=0.5), "p": b.FirstOrderPlusDeadTime(2, 4, delay)}
    d = plant(blocks | {"sensor": b.TransportDelay(0.2)}, "u e.in1 pi p y", "p sensor e.in2")
    model = assert_it_follows_the_run(d, period)
    assert not model.notes and model.nstates <= 12
    with pytest.raises(lw.DiagramError, match=r"repeat every 0\.5"):
        d.linearize(sample_time=0.75)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_change_the_model(plant, unit):
    def model(unit):
        blocks = {"e": b.Sum("+-"), "pi": b.PID(0.5 / unit, 0.05 / unit), "back": b.Gain(1 / unit)}
        blocks |= {"p": b.FirstOrderPlusDeadTime(2 * unit, 10, 2.5), "up": b.Gain(unit)}
        return plant(blocks, "u e.in1 pi up p back y", "back e.in2").linearize(sample_time=1)

    assert model(unit).nstates == model(1).nstates
    assert_allclose(steps(model(unit), 40), steps(model(1), 40), atol=1e-12)


def test_pade_stays_where_it_is_asked_for_or_the_model_was_changed(plant):
    d = plant({"p": b.FirstOrderPlusDeadTime(2, 10, 8)}, "u p y")
    changed = d.linearize()
    changed.B *= 2
    for model in (d.linearize(pade_order=3), changed):
        assert_allclose(steps(lw.c2d(model, 1), 20), steps(control.c2d(model, 1), 20), atol=1e-12)
    assert d.linearize(sample_time=1, pade_order=2).nstates == 3
    with pytest.raises(lw.DiagramError, match="only method='zoh'"):
        lw.c2d(d, 1, "tustin")


def test_a_block_is_linearized_where_it_rests():
    model = lw.c2d(b.FirstOrderPlusDeadTime(2, 30, 2, y0=80), 1)
    assert (list(model.x0), model.u0, model.y0) == ([80, 40, 40], 40, 80)
    tank = lw.c2d(b.ODE(lambda t, h, q: q - 0.5 * np.sqrt(h), 4.0), 1)
    assert (tank.u0.item(), tank.A.item()) == pytest.approx((1, np.exp(-0.125)))
    with pytest.raises(lw.DiagramError, match="unclear where to linearize"):
        lw.c2d(b.ODE(lambda t, h, q: [q - np.sqrt(h[0]), np.sqrt(h[0]) - np.sqrt(h[1])], [4.0, 1.0]), 1)


def test_a_diagram_is_linearized_where_it_rests(wired):
    for value, level in ((None, 4), (1.5, 9)):
        blocks = {"q": b.Inport(value), "tank": b.ODE(lambda t, h, q: q - 0.5 * np.sqrt(h), 4.0), "h": b.Outport()}
        assert lw.c2d(wired(blocks, "q tank h"), 1).y0 == pytest.approx(level)


@pytest.mark.parametrize("integrating", [(), "level"])
def test_a_table_of_step_responses(integrating):
    table = np.random.default_rng(0).normal(size=(5, 2, 3))
    block = b.StepResponse(table, outputs=("T", "level"), integrating=integrating, u0=[1, 2, 3], y0=7, sample_time=2)
    slope = (table[-1] - table[-2]) * [[0], [bool(integrating)]]
    whole = np.concatenate([table, table[-1] + np.arange(1, 6)[:, None, None] * slope])
    assert_allclose(steps(lw.c2d(block, 2), 10), whole, atol=1e-13)
    assert_allclose(drive(block, np.tile([2, 2, 1], (10, 1))), 7 + whole @ [1, 0, -2], atol=1e-13)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b.TransferMatrix([1, 2], [[1, 1]]), "num must have a row for each output"),
        (lambda: b.TransferMatrix([[1, 2]], [[1]]), "den must be 1x2"),
        (lambda: column([1, 2]), "dead_times must be one number or a 2x2 matrix"),
        (lambda: column(-DELAYS), "not negative"),
        (lambda: b.TransferMatrix([[[1, 0]]], [[1]]), r"entry \[0\]\[0\]: the transfer function is improper"),
        (lambda: column(inputs=("R",)), "inputs must be 2 names"),
        (lambda: b.StepResponse([0, 1]), "sample_time is required"),
        (lambda: b.StepResponse([[0, 1], [1, 2]], sample_time=1), r"\(times, outputs, inputs\)"),
        (lambda: b.StepResponse([0, 1], integrating="h", sample_time=1), "integrating cannot hold 'h'"),
        (lambda: lw.c2d(column(), 1e-4), "Sample more slowly"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(lw.DiagramError, match=message):
        make()
