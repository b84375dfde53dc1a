"""The `pattern` command: each beam's response through the real kernel, and the methods compared."""
