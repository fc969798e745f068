"""How far the van de Vusse reactor's yield can stray, within the published uncertainty of its parameters.

It prints:

    95% of the final concentrations of B lie between 0.974 and 1.057 mol/l
      correlation with reactor.k10: +0.51
      correlation with reactor.k20: -0.36
      correlation with reactor.k30: -0.02
      correlation with reactor.H1: -0.76
      correlation with reactor.H2: -0.20
      correlation with reactor.H3: -0.17
"""

import numpy as np
from scipy.stats import uniform

import loopwright as lw
from loopwright import blocks as b
from loopwright.library.van_de_vusse import CASE_1, CASE_2, plant

d = lw.Diagram("van de Vusse reactor, dilution rate from 14.19 to 25 per hour", stop=1500)
d.add("flow", b.Step(500, 14.19, 25))
d.add("reactor", plant())
d.connect("flow", "reactor.F")

# Each parameter lies anywhere between its values in the paper's two extreme cases.
ranges = {name: sorted((CASE_1[name], CASE_2[name])) for name in CASE_1}
draws = {f"reactor.{name}": uniform(low, high - low) for name, (low, high) in ranges.items()}
sweep = d.sweep(draws, {"yield": "final(reactor.cB)"}, samples=500, seed=1, trajectories=True, signals="reactor")

low, high = np.percentile(sweep.metrics["yield"], [2.5, 97.5])
print(f"95% of the final concentrations of B lie between {low:.3f} and {high:.3f} mol/l")
for name, values in sweep.parameters.items():
    print(f"  correlation with {name}: {np.corrcoef(values, sweep.metrics['yield'])[0, 1]:+.2f}")
sweep.plot("reactor.cB", "reactor.T", path="uncertainty_sweep.png")
