"""Spectra: the channeliser, the spectrometer, flags for interference, and fits of lines."""
