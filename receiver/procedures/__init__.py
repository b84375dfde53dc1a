"""Whole jobs, which the command line carries out from start to end."""
