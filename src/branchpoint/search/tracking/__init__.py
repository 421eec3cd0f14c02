"""Follows one point as another input varies."""
