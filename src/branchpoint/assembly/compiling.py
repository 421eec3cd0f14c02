"""Compiles forms, with messages for the ways that can fail."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ufl
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from branchpoint.errors import InputError, InstallationError
from branchpoint.parallel import Comm

from dolfinx import fem

# How long to wait for another process that is compiling the same form.
_SECONDS_TO_WAIT = 30


def require_sesquilinear(form: ufl.Form) -> None:
    try:
        if len(form.arguments()) != 2:
            raise ArityMismatch("a term lacks the trial or the test function")
        for integral in form.integrals():
            check_integrand_arity(integral.integrand(), form.arguments(), True)
    except ArityMismatch as error:
        raise InputError(
            f"The form is not sesquilinear ({error}). Every term needs the trial function once and the test "
            "function once, conjugated: write inner(u, v), not u*v."
        ) from None


def compiled(comm: Comm, form: ufl.Form, entity_maps: Sequence[Any] = ()) -> fem.Form:
    """A run killed while compiling leaves a lock in the cache, which would block this form for good: clear it."""
    for is_retry in (False, True):
        try:
            return fem.form(form, entity_maps=list(entity_maps), jit_options={"timeout": _SECONDS_TO_WAIT})
        except (RuntimeError, TimeoutError) as error:
            message = comm.bcast(str(error))
            if "JIT" not in message:
                raise
            lock = re.search(r"timed out.*remove (.+\.c)\)", message)
            if is_retry or not lock:
                raise InstallationError(
                    f"A form did not compile: {message} Check that a C compiler and Python's headers are installed, "
                    "and that the cache folder (XDG_CACHE_HOME, or ~/.cache) is writable."
                ) from None
            if comm.rank == 0:
                Path(lock[1]).unlink(missing_ok=True)
