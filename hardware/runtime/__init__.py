"""Work beside the stream: the bounded worker, the child process, and limits on cores and memory.

Every child process imports this file, so it imports nothing.
"""
