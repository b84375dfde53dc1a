"""Turns the samples that the receiver sends into what the window draws. It imports no Qt."""
