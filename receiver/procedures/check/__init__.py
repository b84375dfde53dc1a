"""Tries a station out: its drivers, geometry, targets, radios and coherence, and this computer."""
