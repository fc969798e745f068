"""Controllers that optimize: `linear`, `nonlinear` and `newton`, and the roles, tuning and outcomes that they share."""
