"""The small model: its basis, its multiple eigenvalues, and their check on the full operator."""
