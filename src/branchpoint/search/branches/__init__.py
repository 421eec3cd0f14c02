"""Follows eigenvalues along a path in the parameters, by analytic continuation.

`overlaps` pairs the eigenspaces at the two ends of a step, and `gaps` shows that no two eigenvalues meet in between.
`step` joins those into one decision. `follower` takes such steps on the reduced model, and `run` enriches that model
and checks the modes on the full operator.
"""
