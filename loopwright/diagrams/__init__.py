"""The graph of blocks: its wiring and parameters, its assembly into equations, its runs and their results."""
