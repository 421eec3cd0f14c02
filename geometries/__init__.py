"""The built-in geometries, and meshes from files, as the built-in forms take them."""

from branchpoint.geometries.cell import Cup

__all__ = ["Cup"]
