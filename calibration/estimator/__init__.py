"""From samples of a common signal to each channel's delay, phase, gain and passband."""
