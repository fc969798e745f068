"""How many digits of a run can be trusted: `reruns` makes the runs, `comparing` measures, `verification` reports."""
