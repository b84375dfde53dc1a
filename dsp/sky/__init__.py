"""Where the array points on the sky, and when a target passes."""
