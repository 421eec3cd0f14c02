"""Compiles forms and expressions, with one message for each way in which that can fail."""

import contextlib
import os
import re
import shutil
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import cffi
import numpy as np
import ufl
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.comparison_checker import ComplexComparisonError
from ufl.core.expr import Expr

from branchpoint.errors import BranchpointError, InputError, InstallationError
from branchpoint.runtime.locks import leased, locked
from branchpoint.runtime.parallel import Comm, on_each, on_root
from branchpoint.runtime.stack import MPI

from dolfinx import fem, jit, mesh

# With no lock to go by, another process gets this long to finish compiling the same form.
_SECONDS_WITHOUT_LOCK = 600
# The signatures that this process has seen in the cache.
_IN_THE_CACHE: set[str] = set()

type JitOptions = dict[str, int | Path]


@contextlib.contextmanager
def form_errors() -> Iterator[None]:
    """Turn the errors of UFL and FFCx into an `InputError`. UFL's are no Exceptions, and FFCx raises nothing
    specific.
    """
    try:
        yield
    except (BranchpointError, MemoryError):
        raise
    except ArityMismatch as error:
        raise InputError(
            f"The form is not sesquilinear ({error}). Every term needs the trial function once and the test "
            "function once, conjugated: write inner(u, v), not u*v."
        ) from None
    except ComplexComparisonError:
        raise InputError(
            "The form compares values that may be complex, as every Function and Constant is here. Put ufl.real(…) "
            "round each side of a condition, and round the arguments of min_value and max_value."
        ) from None
    except Exception as error:
        remedy = "Mend that term: dolfinx.fem.form must accept the form too, with every symbol as a constant."
        if "entity_maps" in str(error):
            remedy = "Give from_form the `entity_maps` that create_submesh returned."
        raise InputError(f"The form cannot be compiled: {str(error).rstrip('.') or repr(error)}. {remedy}") from None


def require_sesquilinear(form: ufl.Form) -> None:
    with form_errors():
        if len(form.arguments()) != 2:
            raise ArityMismatch("a term lacks the trial or the test function")
        for integral in form.integrals():
            integrand = integral.integrand()
            while isinstance(integrand, ufl.classes.CoordinateDerivative):
                integrand = integrand.ufl_operands[0]
            check_integrand_arity(integrand, form.arguments(), True)


def compiled(comm: Comm, form: ufl.Form, entity_maps: Sequence[mesh.EntityMap] = ()) -> fem.Form:
    """Compile a form on rank 0, under a lock, and load it on every rank. Collective."""

    def build(options: JitOptions) -> None:
        jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": np.complex128}, options)

    key = form.signature()

    def ensure() -> None:
        if key not in _IN_THE_CACHE:
            _cached(key, build)
            _IN_THE_CACHE.add(key)

    on_root(comm, ensure)
    with form_errors():
        options = {"cache_dir": _folder_for(key)}
        return fem.form(form, dtype=np.complex128, jit_options=options, entity_maps=list(entity_maps))


def compiled_at(comm: Comm, expression: Expr, points: np.ndarray) -> fem.Expression:
    """Compile an expression at these points of the reference cell, or of its facets. Collective."""

    def build(options: JitOptions) -> fem.Expression:
        return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options, dtype=np.complex128)

    return on_each(comm, lambda: _cached("expressions", build))


def _folder_for(key: str) -> Path:
    """FFCx lists a whole folder for each form that it loads. So the cache is spread over many, by signature."""
    return jit.get_options()["cache_dir"] / f"branchpoint-{key[:2]}"


def _cached[Built](key: str, build: Callable[[JitOptions], Built]) -> Built:
    """Build under the cache's lock. FFCx marks a compilation by a file that a killed run leaves behind; under the
    lease, it is stale.
    """
    folder = _folder_for(key)
    lock = folder / f"{key[:32]}.lock"
    with locked(lock), leased(lock.with_suffix(".lease")) as is_held, form_errors(), _machine_errors(folder.parent):
        try:
            return build({"cache_dir": folder, "timeout": 1 if is_held else _SECONDS_WITHOUT_LOCK})
        except TimeoutError as error:
            if not is_held or not (mark := re.search(r"remove (.+\.c)\)", str(error))):
                raise
            Path(mark[1]).unlink(missing_ok=True)
            return build({"cache_dir": folder, "timeout": 1})


@contextlib.contextmanager
def _machine_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except cffi.VerificationError as error:
        compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
        cause = f"failed ({error})" if shutil.which(compiler) else "is missing"
        raise InstallationError(
            f"Forms are compiled with the C compiler '{compiler}', which {cause}. Install one with the headers of C "
            "and Python (on Debian: apt-get install gcc libc6-dev python3-dev), or name another in CC."
        ) from None
    except (OSError, ImportError) as error:
        raise InstallationError(
            f"The cache of compiled forms, '{folder}', cannot be used: {error}. Delete it, or set XDG_CACHE_HOME to a "
            "folder that you may write in and run programs from."
        ) from None
