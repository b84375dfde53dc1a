"""Colours, fields and plots that any part of the window may use."""
