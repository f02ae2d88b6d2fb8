"""Models of the objective near the current point, which design rounds and take in their answers."""
