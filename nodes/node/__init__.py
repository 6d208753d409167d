"""A node: sources, a worker for each channel, and the spool that their reports wait in."""
