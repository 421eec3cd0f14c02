"""The eigenvalues of a reduced model that is not a polynomial in λ, by contour integrals of its inverse (Beyn 2012).

`holes` leaves out the singularities, `moments` integrates, `groups` extracts and confirms eigenvalues, and `squares`
subdivides until the argument principle agrees.
"""
