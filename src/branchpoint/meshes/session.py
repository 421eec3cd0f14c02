"""Use of Gmsh that leaves a caller's own Gmsh state as it was."""

import contextlib
from collections.abc import Iterator, Mapping
from types import ModuleType

from branchpoint.errors import InstallationError


@contextlib.contextmanager
def gmsh_session(options: Mapping[str, float]) -> Iterator[ModuleType]:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InstallationError(
            f"Gmsh did not load: {error}. On Debian, run: apt-get install libglu1-mesa libgl1 libxrender1 "
            "libxcursor1 libxfixes3 libxft2 libxinerama1 libgomp1"
        ) from error
    is_ours = not gmsh.isInitialized()
    if is_ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    settings = {"General.Terminal": 0, "General.NumThreads": 1, **options}  # one thread keeps meshes repeatable
    previous, model = {key: gmsh.option.getNumber(key) for key in settings}, gmsh.model.getCurrent()
    try:
        for key, value in settings.items():
            gmsh.option.setNumber(key, value)
        gmsh.model.add("branchpoint")
        yield gmsh
    finally:
        if is_ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for key, value in previous.items():
                gmsh.option.setNumber(key, value)
