"""A servo with late feedback: x'' + 2x' + g x(t - τ) = 0. It settles fastest at the gain where two modes meet."""

import numpy as np

import branchpoint as bp

plant, feedback = np.array([[0, 1], [0, -2]]), np.array([[0, 0], [-1, 0]])
terms = [(plant, "1"), (feedback, "gain * exp(-delay * lam)"), (np.eye(2), "-lam")]  # x goes as exp(λt)

servo = bp.from_matrices(terms, parameters={"delay": 1})
print(bp.locate(servo, bounds={"gain": (0.1, 2)}, eigenvalues={"centre": 0, "radius": 2}, sensitivity=["delay"]))
