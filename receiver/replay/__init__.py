"""Replay split by time over dask.distributed."""
