"""The deterministic subproblems of the paper's methods, in NumPy and SciPy alone."""
