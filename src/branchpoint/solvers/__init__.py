"""Full-size solvers: factorisation, modes and their derivatives."""
