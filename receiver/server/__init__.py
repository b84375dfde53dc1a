"""The receiver's side of the window: it runs observations, and sends their samples and state."""
