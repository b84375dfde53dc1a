"""Arrays in, arrays out: geometry, delays, lens models, weights, kernels, spectra. No I/O."""
