"""A survey of the array's response: its points, the fit, its checks and its file."""
