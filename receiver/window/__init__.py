"""The window, which runs in a process of its own. No other package imports Qt."""
