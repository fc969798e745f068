"""Tuning a PID with scipy.optimize. Each trial only changes numbers, so nothing is compiled again.

It prints:

    the ITAE falls from 21.14 to 6.20
    kp = 3.2, ki = 0.5, kd = 3.6
"""

from scipy.optimize import minimize

import loopwright as lw
from loopwright import blocks as b

d = lw.Diagram("PID on a lag with dead time", stop=40, rtol=1e-6)
d.add("setpoint", b.Step(1))
d.add("error", b.Sum("+-"))
d.add("pid", b.PID(kp=1, ki=0.2, kd=1, tf=0.2, lower=-3, upper=3))
d.add("dead time", b.TransportDelay(1))
d.add("plant", b.TransferFunction([1], [8, 6, 1]))
d.add("itae", b.ODE(lambda t, x, e: (t - 1) * abs(e), 0.0))
d.connect("setpoint", "error.in1", "pid", "dead time", "plant", "error.in2")
d.connect("error", "itae")


def cost(gains):
    kp, ki, kd = gains
    d.set("pid", kp=kp, ki=ki, kd=kd)
    return d.simulate(times=[40], signals="itae")["itae"][-1]


start = [1.0, 0.2, 1.0]
first = cost(start)
best = minimize(cost, start, method="Nelder-Mead", bounds=[(0, 20)] * 3, options={"xatol": 1e-2, "fatol": 1e-3})
print(f"the ITAE falls from {first:.2f} to {cost(best.x):.2f}")
print("kp = {:.1f}, ki = {:.1f}, kd = {:.1f}".format(*best.x))
d.simulate().plot(["setpoint", "plant"], "pid", path="tune_pid.png")
