"""The small language of equations and parameter expressions. `docs/equations.md` describes it.

`parsing` checks text against the grammar, `evaluation` runs it on numbers or tracers with the functions of
`vocabulary`, and `printing` writes a trace in it. Text is never given to `eval` or `exec`.
"""
