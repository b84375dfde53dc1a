"""Finding a capture's files, detecting their format, and filling in what they do not say."""
