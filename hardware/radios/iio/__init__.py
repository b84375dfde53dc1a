"""The adapter for pyadi-iio boards."""
