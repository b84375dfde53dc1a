"""Looks at a share of the stream, off the sample path, and leaves snapshots for the window."""
