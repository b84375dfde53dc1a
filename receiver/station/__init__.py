"""The station file: its tables, its presets, and the setup and the source that it describes."""
