"""Questions put to a diagram: its equilibria, its linear models, sweeps and metrics."""
