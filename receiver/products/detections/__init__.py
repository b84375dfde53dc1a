"""Radio location: the range, speed and bearing of each echo, their tracks, and their plots."""
