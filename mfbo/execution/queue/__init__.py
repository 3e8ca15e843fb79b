"""Run a solver's commands as the jobs of a cluster's scheduler, with no Python on its nodes."""
