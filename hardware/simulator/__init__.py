"""A source that computes what the feeds would receive, with the errors that a scene plants.

It shares no delay formula with the beamformer, so that a wrong sign in either cannot cancel.
"""
