"""Turning NumPy-style Python into straight-line programs, their derivatives and native code.

`capture` runs a function on `Tracer` values and gives a `Trace`. `derivatives` differentiates a trace,
`lowering` writes it as LLVM IR, and `linking` makes that callable.
"""
