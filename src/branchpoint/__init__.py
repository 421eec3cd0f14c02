"""Exceptional points and Puiseux series of large parametric eigenproblems L(λ, ν)x = 0.

The names in `__all__` are the public interface. They load on first use, which keeps the command line quick.
"""

import ctypes
import importlib
import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# The DOLFINx wheel finds MPI's library only once that is loaded. Loading it here, which does not start MPI, lets a
# script import dolfinx and petsc4py in any order after branchpoint.
_WHEEL_MPI = Path(sys.prefix, "lib", "libmpi.so.12")
if importlib.util.find_spec("dolfinx_solver") and _WHEEL_MPI.exists():
    ctypes.CDLL(str(_WHEEL_MPI), ctypes.RTLD_GLOBAL)

if TYPE_CHECKING:
    from branchpoint import forms, geometries, plots
    from branchpoint.acoustics.waveguide import Waveguide
    from branchpoint.assembly.forms import from_form
    from branchpoint.assembly.moving import moved
    from branchpoint.assembly.symbols import eigenvalue, parameter
    from branchpoint.assembly.ties import continuity, periodic
    from branchpoint.cases.running import run_case
    from branchpoint.errors import BranchpointError, InputError, InputWarning, InstallationError, NumericalError
    from branchpoint.liner.absorption import absorption, absorption_ratings
    from branchpoint.liner.design import design
    from branchpoint.liner.loss import loss
    from branchpoint.modal.derivatives import Derivatives, derivatives
    from branchpoint.modal.modes import modes
    from branchpoint.modal.polynomial import characteristic_polynomial
    from branchpoint.modal.sweep import sweep
    from branchpoint.problem.matrices import from_matrices
    from branchpoint.problem.problem import Problem
    from branchpoint.problem.refinable import refinable
    from branchpoint.results.curves import Curve, Curves
    from branchpoint.results.loading import load
    from branchpoint.results.loss import Design, Loss
    from branchpoint.results.modes import Modes
    from branchpoint.results.point import ExceptionalPoint
    from branchpoint.results.polynomial import CharacteristicPolynomial
    from branchpoint.results.result import Result
    from branchpoint.results.sweep import Sweep
    from branchpoint.search.locate import locate
    from branchpoint.search.sensitivity import sensitivity
    from branchpoint.search.tracing.trace import trace
    from branchpoint.search.tracking.track import track
    from branchpoint.studies.study import StudyReport, study

_HOMES = {
    "assembly.forms": ["from_form"],
    "assembly.moving": ["moved"],
    "assembly.symbols": ["eigenvalue", "parameter"],
    "assembly.ties": ["continuity", "periodic"],
    "cases.running": ["run_case"],
    "studies.study": ["StudyReport", "study"],
    "errors": ["BranchpointError", "InputError", "InputWarning", "InstallationError", "NumericalError"],
    "problem.matrices": ["from_matrices"],
    "problem.problem": ["Problem"],
    "problem.refinable": ["refinable"],
    "acoustics.waveguide": ["Waveguide"],
    "results.point": ["ExceptionalPoint"],
    "liner.absorption": ["absorption", "absorption_ratings"],
    "liner.design": ["design"],
    "liner.loss": ["loss"],
    "results.loading": ["load"],
    "results.loss": ["Design", "Loss"],
    "results.polynomial": ["CharacteristicPolynomial"],
    "results.result": ["Result"],
    "search.locate": ["locate"],
    "results.curves": ["Curve", "Curves"],
    "search.tracing.trace": ["trace"],
    "results.modes": ["Modes"],
    "results.sweep": ["Sweep"],
    "modal.derivatives": ["Derivatives", "derivatives"],
    "modal.modes": ["modes"],
    "modal.sweep": ["sweep"],
    "modal.polynomial": ["characteristic_polynomial"],
    "search.sensitivity": ["sensitivity"],
    "search.tracking.track": ["track"],
}

__all__ = [
    "BranchpointError",
    "CharacteristicPolynomial",
    "Curve",
    "Curves",
    "Derivatives",
    "Design",
    "ExceptionalPoint",
    "InputError",
    "InputWarning",
    "InstallationError",
    "Loss",
    "Modes",
    "NumericalError",
    "Problem",
    "Result",
    "StudyReport",
    "Sweep",
    "Waveguide",
    "absorption",
    "absorption_ratings",
    "characteristic_polynomial",
    "continuity",
    "derivatives",
    "design",
    "eigenvalue",
    "forms",
    "from_form",
    "from_matrices",
    "geometries",
    "load",
    "locate",
    "loss",
    "modes",
    "moved",
    "parameter",
    "periodic",
    "plots",
    "refinable",
    "run_case",
    "sensitivity",
    "study",
    "sweep",
    "trace",
    "track",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'branchpoint' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"branchpoint.{home}"), name)
    return importlib.import_module(f"branchpoint.{name}")


def __dir__() -> list[str]:
    return __all__
