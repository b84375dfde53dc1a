"""Replaying a capture: the player, the settings at each sample, and the split over dask."""
