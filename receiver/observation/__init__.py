"""One observation: its source, its timeline of plans, its controller and its status."""
