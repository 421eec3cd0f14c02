"""Points as multiple roots of the small model's determinant, found by homotopy on patches."""
