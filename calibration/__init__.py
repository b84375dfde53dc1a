"""Estimating, storing and checking each channel's delay, phase and gain."""
