"""The flutter load of Ziegler's double pendulum, from NumPy matrices: exactly 7/2 - √2."""

import numpy as np

import branchpoint as bp

mass = np.array([[3, 1], [1, 1]])
stiffness = np.array([[2, -1], [-1, 1]])
follower = np.array([[-1, 1], [0, 0]])

pendulum = bp.from_matrices([(stiffness, "1"), (follower, "load"), (mass, "-lam")])  # λ = ω²
print(bp.locate(pendulum, bounds={"load": (0, 3)}))
