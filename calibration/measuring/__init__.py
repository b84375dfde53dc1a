"""Calibrating on a stream: collecting samples, searching for offsets, and staying in sync."""
