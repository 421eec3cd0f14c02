"""The ways to look for exceptional points."""
