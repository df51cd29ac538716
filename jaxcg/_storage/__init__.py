"""Solver states on disk, and their formats."""
