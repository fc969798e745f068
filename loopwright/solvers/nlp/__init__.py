"""Optimal control of a nonlinear model over a horizon.

`stages` steps the model through the horizon with exact slopes, and `problem` states what is to be minimized. `sqp`
and `ipopt` each solve that, and `solve` chooses between them and among the integration methods. An SQP iteration
poses a `subproblem` to `active_set`. The loops of `integrating`, `condensing` and `factoring` make up the `kernel`.
"""
