"""One observation: its source, its commands, its controller, its timeline and its status."""
