"""Bearings for each interval of a run, and their plot."""
