"""The two-reactor thesis, step by step: linearize, discretize, design an MPC, close the loop.

It prints:

    poles: [-208.43, -152.91, -65.89, -16.67, -11.49, -10.98, -10.92, -5.56, -5.56, -0.8, -0.8, -0.33]
    H1 settles in 13.0 s, with an overshoot of 0.10 m
"""

import loopwright as lw
from loopwright import blocks as b
from loopwright.library.two_reactor_plant import INPUTS, NOMINAL_INPUTS, plant

# 1. Run the open loop at the nominal inputs, and take a linear model once it has settled.
open_loop = lw.Diagram("open loop")
u = open_loop.add("u", b.Inport(NOMINAL_INPUTS, channels=INPUTS))
u >> open_loop.add("plant", plant()) >> open_loop.add("x", b.Outport())
open_loop.add("linearizer", b.TimeBasedLinearizer(100))
(model,) = open_loop.simulate(100).linearizations
print("poles:", sorted(model.poles().real.round(2).tolist()))

# 2. Discretize it, and design a controller with integral action and a limit on the first feed.
controlled = ("H1", "T1", "H2", "T2", "H3", "T3")
mpc = b.LinearMPC(
    lw.c2d(model, 0.25),
    horizon=10,
    integral=True,
    controlled=controlled,
    du_weight=1e-4,
    dx_weight=1,
    du_max={"Ff1": 1},
)

# 3. Close the loop around the nonlinear plant, and raise the first level by 5 m.
steady = [model.operating_point[f"x.{name}"] for name in controlled]
loop = lw.Diagram("two reactors under MPC")
loop.add("setpoint", b.Step(5, steady, [steady[0] + 5, *steady[1:]]))
loop.add("mpc", mpc)
loop.add("plant", plant(x0=model.x0))
loop.connect("setpoint", "mpc.r")
loop.connect("mpc.u", "plant", "mpc.x")
result = loop.simulate(40)

# 4. Look at the result.
response = lw.step_metrics(result.t, result["plant.H1"], start=5, setpoint=steady[0] + 5, band=0.1)
print(f"H1 settles in {response.settling_time:.1f} s, with an overshoot of {response.overshoot:.2f} m")
result.plot(["plant.H1", "plant.H2"], "plant.T1", ["mpc.u.Ff1", "mpc.u.Ff2"], path="two_reactor_mpc.png")
result.to_csv("two_reactor_mpc.csv", ["plant", "mpc.u"])
