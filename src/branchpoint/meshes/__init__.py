"""From mesh files and Gmsh models to distributed DOLFINx meshes."""
