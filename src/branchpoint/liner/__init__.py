"""Liner engineering: the loss of a finite section, and the design that makes it greatest."""
