"""Work beside the stream: the bounded worker thread, and the child process with its link."""
