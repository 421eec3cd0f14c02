"""The versions of the stack, for `--version` and for saved results."""

import functools
import importlib.metadata
import platform

import branchpoint
from branchpoint.stack import MPI, PETSc, SLEPc

_DISTRIBUTIONS = {
    "DOLFINx": ("fenics-dolfinx", "dolfinx-solver-complex"),
    "UFL": ("fenics-ufl",),
    "Basix": ("fenics-basix",),
    "mpi4py": ("mpi4py",),
    "Gmsh": ("gmsh",),
    "NumPy": ("numpy",),
    "SciPy": ("scipy",),
}


def _installed(names: tuple[str, ...]) -> str:
    for name in names:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return "unknown"


@functools.cache
def versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    return {
        "branchpoint": branchpoint.__version__,
        "Python": platform.python_version(),
        **{label: _installed(names) for label, names in _DISTRIBUTIONS.items()},
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "SLEPc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "MPI": f"{vendor} {'.'.join(map(str, release))}",
    }
