"""Runs on a simulated clock, whose calls take uneven times."""
