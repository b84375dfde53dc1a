"""Blocks of feeds in, blocks of beams out."""
