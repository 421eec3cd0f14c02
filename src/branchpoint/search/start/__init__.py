"""Searches from a start: by the roots of Taylor series, and farther out where those see nothing."""
