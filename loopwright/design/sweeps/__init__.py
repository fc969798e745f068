"""Many runs of one diagram: grids, tables of cases and Monte Carlo."""
