"""Loopwright's own numerical loops as machine code, which is compiled once for each machine.

`cache` keeps the code on disk. `loops` marks functions of arrays and calls them, and `building` compiles those.
"""
