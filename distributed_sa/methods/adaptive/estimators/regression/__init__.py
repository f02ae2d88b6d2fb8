"""Gaussian-process regression on the stored calls, for values of any kind in few variables."""
