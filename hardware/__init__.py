"""Where samples come from: the source interface, the simulator, radios and capture files."""
