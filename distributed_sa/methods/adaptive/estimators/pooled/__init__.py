"""One Jacobian pooled over the run, with a BFGS metric, for samples that have gradients."""
