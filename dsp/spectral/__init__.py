"""Spectra: the channeliser, its accumulator, flags for interference, and fits of lines."""
