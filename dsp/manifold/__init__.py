"""Lens models, the steering vectors that follow from them, and figures of merit."""
