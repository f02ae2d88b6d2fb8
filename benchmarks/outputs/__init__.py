"""Simulators with named outputs: noisy constraints, risk limits and calibration."""
