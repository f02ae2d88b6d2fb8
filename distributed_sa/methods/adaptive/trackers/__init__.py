"""Ways to measure the gradient at a trial point, carry the pooled one there, and learn the curvature."""
