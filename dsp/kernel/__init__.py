"""Delay-and-sum on a stream, in the time and the frequency domain, and the filters around it."""
