"""The Set up page: a form for the station file, a drawing of its wiring, and its check."""
