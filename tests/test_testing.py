import itertools
import math

import numpy as np
import pytest
import scipy.special

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import check, drive, evaluate


class Lag(b.Block):
    tau: float = 2.0

    @property
    def feedthrough(self):
        return False

    def initial_state(self, setup):
        return b.State(x=setup.expand(0.0))

    def output(self, t, s, u):
        return s.x

    def derivative(self, t, s, u):
        return (u - s.x) / self.tau


class Split(b.Block):
    @property
    def input_ports(self):
        return ("flow", b.Port("share", 1, optional=True))

    @property
    def output_ports(self):
        return ("top", "bottom")

    def output(self, t, s, flow, share):
        top = flow * (0.5 if share is None else share)
        return top, flow - top


class TestEvaluate:
    def test_inputs_go_by_position_or_by_name(self):
        assert evaluate(Split(), 8, 0.25) == evaluate(Split(), share=0.25, flow=8) == {"top": 2, "bottom": 6}
        assert evaluate(Split(), 8) == {"top": 4, "bottom": 4}

    def test_time_and_state_can_be_given(self):
        assert evaluate(b.Clock(), t=3) == 3
        assert evaluate(Lag(), [0, 0], state=[4, 5]).tolist() == [4, 5]

    def test_a_diagram_is_a_block(self, wired):
        assert evaluate(wired({"u": b.Inport(), "k": b.Gain(3), "y": b.Outport()}, "u k y"), u=2) == 6

    def test_too_many_inputs_are_refused(self):
        with pytest.raises(lw.DiagramError, match="2 inputs given, but the block has 1 input port"):
            evaluate(Lag(), 1, 2)


class TestDrive:
    @pytest.mark.parametrize("u", [1, lambda t: 1.0, b.Step(0), [1, 1, 1]])
    def test_each_form_of_input(self, u):
        assert drive(Lag(), u, t=[0, 1, 4]) == pytest.approx(1 - np.exp([0, -0.5, -2]), abs=1e-8)

    def test_samples_are_held(self):
        assert drive(b.Integrator(), [1, -2, 0], t=[0, 0.5, 2]) == pytest.approx([0, 0.5, -2.5])

    def test_samples_fall_on_the_ticks(self):
        assert drive(b.UnitDelay(9, sample_time=0.1, offset=0.05), [1, 2, 3]).tolist() == [9, 1, 2]

    def test_settings_reach_the_run(self):
        assert drive(Lag(), 1, t=[1], settings={"solver": "euler", "step": 1}).tolist() == [0.5]

    def test_missing_or_misfitting_times_are_refused(self):
        with pytest.raises(lw.DiagramError, match="Give the times"):
            drive(Lag(), 1)
        with pytest.raises(lw.DiagramError, match="2 samples for 3 times"):
            drive(Lag(), [1, 2], t=[0, 1, 2])


CALLS = itertools.count()


class Counts(b.Block):
    def output(self, t, s, u):
        return u + next(CALLS)


class Draws(b.Block):
    def output(self, t, s, u):
        return u + np.random.default_rng().normal()


class ChangesItsInput(b.Block):
    def output(self, t, s, u):
        u *= 2
        return u


class ChangesItsState(Lag):
    def derivative(self, t, s, u):
        s.x[0] += 1
        return u


class ChangesItsParameter(b.Block):
    seen: list

    def output(self, t, s, u):
        self.seen.append(1)
        return u


class HidesFeedthrough(Lag):
    def output(self, t, s, u):
        return s.x + 1e-3 * u


class HidesFeedthroughInPython(Lag):
    def output(self, t, s, u):
        return s.x + scipy.special.j0(u)


class HidesFeedthroughOfOnePort(Split):
    @property
    def feedthrough(self):
        return {"top": ["flow", "share"], "bottom": ["flow"]}


class LooksAtTypes(b.Block):
    def output(self, t, s, u):
        return u if u.dtype == float else 2 * u


class Raises(Lag):
    def derivative(self, t, s, u):
        return 1 / 0


class TestCheck:
    def test_a_sound_block_passes(self):
        assert check(Lag(), [1, 2]) == check(Split()) == check(Split(), share=0.3) == {}

    def test_ordinary_python_is_compiled(self):
        class Ordinary(b.Block):
            def output(self, t, s, u):
                y = np.zeros(2)
                y[0] = math.exp(u[0]) if u[0] < 1 else max(u[0], 2)
                return y

        assert check(Ordinary()) == {}

    def test_it_tells_which_methods_run_in_python(self):
        class Foreign(Lag):
            @property
            def python_methods(self):
                return {"output": "it reads a sensor"}

            def derivative(self, t, s, u):
                return scipy.special.j0(u)

        line = Foreign.derivative.__code__.co_firstlineno + 1
        expected = {"output": "it reads a sensor", "derivative": f"it calls j0 ({__file__}, line {line})"}
        assert check(Foreign()) == expected

    @pytest.mark.parametrize(
        ("block", "breach"),
        [
            (Counts(), "output is not pure"),
            (Draws(), "output is not pure"),
            (ChangesItsInput(), "output changes the state or an input in place"),
            (ChangesItsState(), "derivative changes the state or an input in place"),
            (ChangesItsParameter([]), "changes its own parameters"),
            (HidesFeedthrough(), "out depends on in, but `feedthrough` denies it"),
            (HidesFeedthroughInPython(), "out depends on in, but `feedthrough` denies it"),
            (LooksAtTypes(), "output gives other numbers when it is compiled"),
            (Raises(), "derivative raises ZeroDivisionError"),
        ],
        ids=lambda value: type(value).__name__,
    )
    def test_each_kind_of_breach_is_caught(self, block, breach):
        with pytest.raises(AssertionError, match=breach):
            check(block)

    def test_feedthrough_is_checked_port_by_port(self):
        with pytest.raises(AssertionError, match=r"contract: bottom depends on share, but `feedthrough` denies it\.$"):
            check(HidesFeedthroughOfOnePort(), share=0.3)

    def test_a_derivative_of_the_wrong_size_is_caught(self):
        class TooWide(Lag):
            def derivative(self, t, s, u):
                return [1.0, 2.0]

        with pytest.raises(lw.DiagramError, match="state of 1 value, but its derivative gives 2"):
            check(TooWide())
