"""The station file: its tables, reading and writing it, and the presets."""
