"""The parametric eigenproblem L(λ, ν) = Σ fⱼ(λ, ν) Aⱼ."""
