"""The `plan` command: it compares layouts of feeds, and writes a station for the best."""
