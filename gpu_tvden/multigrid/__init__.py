"""Linear solvers for the five-point systems, and the geometric multigrid cycle."""
