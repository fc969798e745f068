"""Diagrams as JSON files. `docs/file-format.md` is the reference.

`syntax` goes between text and plain data, `reading` and `saving` between plain data and diagrams.
"""
