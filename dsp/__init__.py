"""Arrays in, arrays out, and no I/O. Geometry, weights, errors and notices lie at the top."""
