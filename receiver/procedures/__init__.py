"""Whole jobs that any face can run, a folder each, all in the shape of procedure.py.

Each folder has its options in options.py, which loads quickly, and its function in job.py.
"""
