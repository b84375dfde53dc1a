"""Users' text files: CSV tables, and the lens, far-field and angle tables among them."""
