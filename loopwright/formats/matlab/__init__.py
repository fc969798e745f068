"""The part of the MATLAB language that computes values. It has no way to reach a file, a process or Python.

`syntax` parses it and `interpreter` runs it with the operators of `operators` and the functions of `functions`.
An entry of an array may be a `Term` instead of a number; the same run then writes Loopwright equations.
"""
