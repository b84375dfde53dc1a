"""Range and speed from the echoes of a known waveform: compression, timing, CFAR and tracks.

Times are in samples and frequencies in cycles a sample, except in `tracks`.
"""
