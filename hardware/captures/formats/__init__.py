"""A reader for each format of other tools. Each returns `Contents`."""
