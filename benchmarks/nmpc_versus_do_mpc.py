"""One step of NonlinearMPC, on its default settings, against do-mpc and against CasADi with Fatrop.

The plants are the van de Vusse reactor, through the setpoint steps of the paper's tracking test, and chains of masses
on hardening springs, pushed by bounded forces towards a shape that they cannot reach. All controllers get the same
model, horizon, cost and bounds, see the exact state, and start from their last solution. For the peers only the solve
is timed; for Loopwright the whole closed-loop run is, plant and all. Building is not timed. Times are processor time.
Words on the command line choose the problems whose titles hold them.

The targets are 10, 5 and 5 times do-mpc's speed at 4, 12 and 30 states, a step quicker than Fatrop's, and a
closed-loop cost no more than 0.2% above either's.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np
from scipy.integrate import solve_ivp

import loopwright as lw
from loopwright import blocks as b
from loopwright.library import van_de_vusse

warnings.filterwarnings("ignore", module="do_mpc")  # it lists the optional features that are not installed
warnings.filterwarnings("ignore", category=FutureWarning)  # CasADi, on NumPy calls with its symbols
import do_mpc  # noqa: E402


class Case(NamedTuple):
    """controlled: the places of the states that have setpoints. setpoints: their values from each time on.
    blocking: the length of each move. cost_scale: for the peers, whose tolerances are absolute.
    """

    rates: Callable
    x0: np.ndarray
    u0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    controlled: list
    setpoints: dict
    move_weight: np.ndarray
    times: np.ndarray
    blocking: tuple
    cost_scale: float
    target: float

    @property
    def sample_time(self):
        return float(self.times[1])

    @property
    def state_scale(self):
        return np.where(self.x0 == 0, 1.0, self.x0)

    def setpoint(self, t):
        return np.array(self.setpoints[max(start for start in self.setpoints if start <= t + 1e-9)])


def reactor(blocking):
    inputs, (lower, upper) = van_de_vusse.NOMINAL_INPUTS, np.transpose(list(van_de_vusse.INPUT_BOUNDS.values()))
    constants = {"T0": inputs["T0"], **van_de_vusse.NOMINAL_PARAMETERS}

    def rates(t, x, u):
        return van_de_vusse.balances(t, x, u[0], u[1], **constants)

    x0, u0 = np.array(list(van_de_vusse.NOMINAL_STATE.values())), np.array([inputs["F"], inputs["QK"]])
    setpoints, weight = {0: [1.09], 400: [0.8], 1700: [1.09]}, 1e-3 / (upper - lower) ** 2
    return Case(rates, x0, u0, lower, upper, [1], setpoints, weight, np.arange(0, 3001.0, 20), blocking, 1e3, 10)


def chain(masses):
    forces = masses // 2

    def rates(t, x, u):
        q = [0, *(x[i] for i in range(masses)), 0]
        pull = [(stretch := q[i + 1] - q[i]) + 0.3 * stretch**3 for i in range(masses + 1)]
        accelerations = [pull[i + 1] - pull[i] - 0.1 * x[masses + i] for i in range(masses)]
        for j in range(forces):
            accelerations[j * masses // forces] += u[j]
        return [x[masses + i] for i in range(masses)] + accelerations

    shape, most = np.sin(np.pi * np.arange(1, masses + 1) / (masses + 1)) * masses / 4, np.full(forces, 0.5)
    plant = rates, np.zeros(2 * masses), np.zeros(forces), -most, most, list(range(masses))
    return Case(*plant, {0: shape, 8: -shape / 2}, np.full(forces, 0.1), 0.4 * np.arange(40), (1,) * 50, 1, 5)


CASES = {
    "4 states, 2 inputs, 30 samples": reactor((1,) * 30),
    "12 states, 3 inputs, 50 samples": chain(6),
    "30 states, 7 inputs, 50 samples": chain(15),
    "4 states, 2 inputs, 200 samples in 3 moves (the paper's)": reactor((2, 2, 196)),
}


def by_loopwright(case, **settings):
    names = [f"x{i}" for i in range(len(case.x0))]
    plant = b.ODE(case.rates, case.x0, states=names, inputs={"u": len(case.u0)})
    mpc = b.NonlinearMPC(
        plant,
        sum(case.blocking),
        blocking=case.blocking,
        controlled=[names[i] for i in case.controlled],
        du_weight=case.move_weight,
        u_min=case.lower,
        u_max=case.upper,
        u_initial=case.u0,
        sample_time=case.sample_time,
        **settings,
    )
    (_, *starts), (first, *values) = zip(*case.setpoints.items())
    d = lw.Diagram(times=case.times, signals=["plant", "mpc.u"])
    d.add("mpc", mpc)
    d.connect(d.add("r", b.Steps(starts, values, first)), "mpc.r")
    d.connect("mpc.u", d.add("plant", plant), "mpc.x")
    d.simulate()
    began = time.process_time()
    result = d.simulate()
    return time.process_time() - began, result["plant"], result["mpc.u"]


def by_do_mpc(case):
    """Its default collocation, with scaled variables and cost, a silent IPOPT and nothing stored."""
    model, span, horizon = do_mpc.model.Model("continuous", "SX"), case.upper - case.lower, sum(case.blocking)
    x, u = model.set_variable("_x", "x", (len(case.x0), 1)), model.set_variable("_u", "u", (len(case.u0), 1))
    model.set_variable("_tvp", "r", (len(case.controlled), 1))
    model.set_rhs("x", casadi.vertcat(*case.rates(0, x.elements(), u.elements())))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = horizon, case.sample_time
    mpc.settings.store_lagr_multiplier, mpc.settings.store_solver_stats = False, []
    mpc.settings.supress_ipopt_output()
    mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = case.state_scale, span
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = case.lower, case.upper
    error = case.cost_scale * casadi.sumsqr(model.x["x"][case.controlled] - model.tvp["r"])
    mpc.set_objective(lterm=error, mterm=error)
    mpc.set_rterm(u=case.cost_scale * case.move_weight * span**2)  # it weighs the moves of the scaled inputs
    held = mpc.get_tvp_template()

    def preview(t):
        held.master[:] = np.tile(case.setpoint(float(np.squeeze(t))), horizon + 1)
        return held

    mpc.set_tvp_fun(preview)
    mpc.prepare_nlp()
    for k in sorted(set(range(1, horizon)) - set(np.cumsum(case.blocking))):  # it has no move blocking of its own
        mpc.nlp_cons.append(mpc.opt_x["_u", k, 0] - mpc.opt_x["_u", k - 1, 0])
        mpc.nlp_cons_lb.append(np.zeros((len(case.u0), 1)))
        mpc.nlp_cons_ub.append(np.zeros((len(case.u0), 1)))
    mpc.create_nlp()
    mpc.x0, mpc.u0 = case.x0, case.u0
    mpc.set_initial_guess()
    return closed_loop(case, lambda t, x, last_input: mpc.make_step(x[:, None]).ravel())


def by_fatrop(case):
    """Multiple shooting with one RK4 step a sample, scaled, from the shifted plan and with a small first barrier.

    A stage's state is x and the input before it. Its control is the input, unless that is held.
    """
    nx, nu, h, span = len(case.x0), len(case.u0), case.sample_time, case.upper - case.lower
    scale, r = np.concatenate([case.state_scale, span]), casadi.SX.sym("r", len(case.controlled))
    present = casadi.SX.sym("present", nx + nu)
    state = casadi.SX.sym("state", nx + nu)
    variables, gaps, cost, box = [state], [], 0, [np.full((nx + nu, 2), [-np.inf, np.inf])]

    def slope(x, u):
        return casadi.vertcat(*case.rates(0, x.elements(), u.elements()))

    for k in range(sum(case.blocking)):
        x, u = state[:nx] * scale[:nx], state[nx:] * span
        if k == 0 or k in np.cumsum(case.blocking):
            variables.append(casadi.SX.sym("u", nu))
            box.append(np.column_stack([case.lower / span, case.upper / span]))
            cost += casadi.dot(case.move_weight, (variables[-1] * span - u) ** 2)
            u = variables[-1] * span
        k1 = slope(x, u)
        k2 = slope(x + h / 2 * k1, u)
        k3 = slope(x + h / 2 * k2, u)
        end = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3, u))
        state = casadi.SX.sym("state", nx + nu)
        gaps += [state - casadi.vertcat(end, u) / scale] + [variables[0] - present] * (k == 0)
        cost += casadi.sumsqr((state * scale)[case.controlled] - r)
        variables.append(state)
        box.append(box[0])
    w, g, (lower, upper) = casadi.vertcat(*variables), casadi.vertcat(*gaps), np.vstack(box).T
    settings = {"structure_detection": "auto", "equality": [True] * g.numel(), "print_time": False}
    settings |= {"error_on_fail": True, "fatrop": {"print_level": 0, "tol": 1e-8, "mu_init": 1e-3}}
    program = {"x": w, "p": casadi.vertcat(present, r), "f": case.cost_scale * cost, "g": g}
    solver = casadi.nlpsol("mpc", "fatrop", program, settings)
    start = np.concatenate([case.x0, case.u0]) / scale
    guess = np.concatenate([start[-part.numel() :] for part in variables])
    stage = nx + 2 * nu if set(case.blocking) == {1} else 0

    def step(t, x, last_input):
        given = np.concatenate([np.concatenate([x, last_input]) / scale, case.setpoint(t)])
        plan = solver(x0=guess, p=given, lbx=lower, ubx=upper, lbg=0, ubg=0)["x"].full().ravel()
        guess[:] = np.concatenate([plan[stage:], plan[len(plan) - stage :]])
        return plan[nx + nu : nx + 2 * nu] * span

    return closed_loop(case, step)


def closed_loop(case, step):
    seconds, states, inputs = 0.0, [case.x0], [case.u0]
    for t in case.times:
        began = time.process_time()
        inputs.append(step(t, states[-1], inputs[-1]))
        seconds += time.process_time() - began
        sample = solve_ivp(case.rates, (0, case.sample_time), states[-1], args=(inputs[-1],), rtol=1e-9, atol=1e-11)
        states.append(sample.y[:, -1])
    return seconds, np.array(states[:-1]), np.array(inputs[1:])


def closed_loop_cost(case, states, inputs):
    errors = states[1:, case.controlled] - [case.setpoint(t) for t in case.times[:-1]]
    return np.sum(errors**2) + np.sum(np.diff(inputs, axis=0, prepend=[case.u0]) ** 2 @ case.move_weight)


def main():
    missed = False
    for title, case in CASES.items():
        if not all(word in title for word in sys.argv[1:]):
            continue
        runs = {"Loopwright": by_loopwright(case), "do-mpc": by_do_mpc(case), "Fatrop": by_fatrop(case)}
        steps = {name: run[0] / len(case.times) for name, run in runs.items()}
        costs = {name: closed_loop_cost(case, *run[1:]) for name, run in runs.items()}
        print(f"{title}\n  Loopwright{1e3 * steps['Loopwright']:8.2f} ms a step; cost {costs['Loopwright']:.5f}")
        for peer, target in (("do-mpc", case.target), ("Fatrop", 1)):
            speed, gap = steps[peer] / steps["Loopwright"], costs["Loopwright"] / costs[peer] - 1
            print(f"  {peer:<10}{1e3 * steps[peer]:8.2f} ms a step; ours is {speed:.1f} times as fast, cost {gap:+.3%}")
            missed |= speed < target or gap > 0.002
    return "A target was missed." if missed else 0


if __name__ == "__main__":
    sys.exit(main())
