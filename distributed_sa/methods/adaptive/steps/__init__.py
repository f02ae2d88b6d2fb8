"""The exact side of a step: constraints, their faces and the subproblem. Nothing here calls the oracle."""
