"""The modes at given parameter values, and their series."""
