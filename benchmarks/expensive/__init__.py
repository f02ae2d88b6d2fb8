"""Budgets of a few hundred calls, as for expensive simulators."""
