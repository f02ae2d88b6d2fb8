"""Estimators of the features' means near the current point. They design calls, and never move the point."""
