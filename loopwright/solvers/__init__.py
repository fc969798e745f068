"""Numerics that know no block: the scheduler, equilibria and optimization."""
