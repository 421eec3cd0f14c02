"""Traces the curves of exceptional points that a symmetry makes in a plane of two real parameters.

`equations` states the conditions, and `arclength` follows one curve of their solutions. `seeds` finds a point of each
curve, `search` traces and verifies them all, and `trace` is the public call.
"""
