"""Case files and studies: a thin layer over the Python interface."""
