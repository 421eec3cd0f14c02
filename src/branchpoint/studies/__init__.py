"""Many cases on groups of ranks, each kept as it finishes."""
