"""A source that computes what the feeds would receive. It shares no delay with the beamformer."""
