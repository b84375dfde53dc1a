"""Writing a stream as SigMF, so that the files are valid at every instant."""
