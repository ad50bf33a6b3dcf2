"""Calibration, the noise source and budgets."""
