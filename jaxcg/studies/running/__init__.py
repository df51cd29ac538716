"""Running methods on problems, and storing the results."""
