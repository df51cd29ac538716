"""From what users pass to what the method takes: checks, and the tracing of their functions."""
