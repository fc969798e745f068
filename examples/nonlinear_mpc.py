"""Nonlinear MPC on two plants: a stiff one that is a diagram of subsystems, and one written as equations.

It prints:

    two_reactors ends at H1 = 31.80, H2 = 32.00, T1 = 314.94, T2 = 315.02, T3 = 315.03
    quadruple_tank ends at h1 = 14.00, h2 = 13.00, estimated leak = 1.00
"""

import numpy as np

import loopwright as lw
from loopwright import blocks as b
from loopwright.library import two_reactor_plant


def two_reactors():
    """Raises both reactors' levels by 2 m at the same temperatures, without passing 316 K or draining the separator."""
    plant = two_reactor_plant.plant("conservative")
    controlled = ("H1", "H2", "T1", "T2", "T3")
    mpc = b.NonlinearMPC(
        plant,  # the same subsystem is the plant and the model
        horizon=12,
        control_horizon=3,
        controlled=controlled,
        du_weight={"Q1": 1e-4, "Q2": 1e-4, "Q3": 1e-4, "*": 0.5},
        u_min={"Ff1": 0, "Ff2": 0, "FR": 0, "*": -1000},
        u_max={"Ff1": 30, "Ff2": 30, "FR": 100, "*": 1000},
        x_min={"H3": 2.5},
        x_max={"T1": 316, "T2": 316, "T3": 316},
        x_soft={"T1": 1e3, "T2": 1e3, "T3": 1e3},
        sample_time=0.5,
    )
    d = lw.Diagram("two reactors and a separator")
    d.add("setpoints", b.Step(5.0, [29.8, 30, 315, 315, 315], [31.8, 32, 315, 315, 315]))
    d.add("mpc", mpc)
    d.add("plant", plant)
    d.connect("setpoints", "mpc.r")
    d.connect("mpc.u", "plant", "mpc.x")
    result = d.simulate(20.0)
    levels, temperatures = ["plant.x[H1]", "plant.x[H2]"], ["plant.x[T1]", "plant.x[T2]", "plant.x[T3]"]
    result.plot(levels, temperatures, ["mpc.u[Ff1]", "mpc.u[Ff2]"], "mpc.u[FR]", path="two_reactors.png")
    return {name: result[f"plant.x[{name}]"][-1] for name in controlled}


def four_tanks(t, h, pumps, leak=0.0):
    """Each pump fills one lower tank, and the upper tank that drains into the other. Levels are in cm."""
    area, hole = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])  # cm²
    flow, lower_share = 3.2 * pumps, np.array([0.43, 0.34])  # most goes upstairs, which gives an inverse response
    out = hole * np.sqrt(2 * 981 * h)
    into = np.concatenate([lower_share * flow + out[2:] - [leak, 0], ((1 - lower_share) * flow)[::-1]])
    return (into - out) / area


def quadruple_tank():
    """Only the two lower levels are measured. A filter estimates the rest, and a leak that opens on the way."""
    tanks = b.ODE(four_tanks, [12.6, 13.0, 4.8, 4.9], states=("h1", "h2", "h3", "h4"), inputs={"pumps": ("v1", "v2")})
    mpc = b.NonlinearMPC(
        tanks,
        horizon=40,
        blocking=(1, 1, 2, 4, 8, 24),
        controlled=("h1", "h2"),
        disturbances="leak",
        du_weight=1.0,
        u_min=0.5,
        u_max=6,
        du_max=0.5,
        u_initial=3.15,
        sample_time=20,
    )
    ekf = b.ExtendedKalmanFilter(tanks, Q=1e-2, R=1e-3, measured=("h1", "h2"), estimated="leak", sample_time=20)
    d = lw.Diagram("quadruple tank")
    d.add("setpoints", b.Step(100.0, [12.6, 13.0], [14.0, 13.0]))
    d.add("leak", b.Step(1000.0, 0.0, 1.0))
    d.add("mpc", mpc)
    d.add("tanks", tanks)
    d.add("sensors", b.Selector(("h1", "h2")))
    d.add("ekf", ekf)
    d.connect("setpoints", "mpc.r")
    d.connect("leak", "tanks.leak")
    d.connect("mpc.u", "tanks.pumps", "sensors", "ekf.y")
    d.connect("mpc.u", "ekf.u")
    d.connect("ekf.x", "mpc.x")
    d.connect("ekf.d", "mpc.d")
    result = d.simulate(2000.0)
    result.plot(["sensors", "setpoints"], "mpc.u", ["leak", "ekf.d"], path="quadruple_tank.png")
    return {"h1": result["tanks.h1"][-1], "h2": result["tanks.h2"][-1], "estimated leak": result["ekf.d"][-1]}


for example in (two_reactors, quadruple_tank):
    print(f"{example.__name__} ends at", ", ".join(f"{name} = {value:.2f}" for name, value in example().items()))
