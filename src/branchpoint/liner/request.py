"""What `loss` and `design` were asked for: checked, run on rank 0, and recorded."""

import contextlib
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict

import numpy as np

from branchpoint.errors import InputError, warn
from branchpoint.liner.band import Band
from branchpoint.liner.optimum import optimum_over
from branchpoint.liner.scatter import read_scatter
from branchpoint.liner.silencer import SURROUNDINGS, Silencer
from branchpoint.problem.expression import name
from branchpoint.problem.problem import Problem
from branchpoint.results.documents import plain
from branchpoint.results.loss import Loss, with_context
from branchpoint.runtime.budget import Budget
from branchpoint.runtime.parallel import on_each, on_root
from branchpoint.runtime.stack import MPI
from branchpoint.runtime.team import Team
from branchpoint.runtime.versions import versions
from branchpoint.search.settings import read_accuracy, read_budget, read_interval
from branchpoint.solvers.options import Options, solver_settings

type Frequencies = float | Sequence[float] | np.ndarray | Mapping[str, Any]
type Decibels = float | Sequence[float] | np.ndarray
type Segments = Sequence[Mapping[str, Any]]


class LossArguments(TypedDict, total=False):
    """As they were given. `loss` and `design` explain them."""

    bounds: Mapping[str, Sequence[float]] | None
    region: Mapping[str, Mapping[str, Sequence[float]]] | None
    objective: str
    target: Decibels | None
    minimise: str | None
    constraints: Sequence[str] | None
    percentile: float | None
    length: float | None
    cells: int | None
    segments: Segments | None
    ends: str
    level: float | None
    spectrum: Decibels | None
    weighting: str | None
    frequency: Frequencies | None
    source: str | int
    bands: str | None
    scatter: Mapping[str, float] | None
    accuracy: float | None
    time_limit: float | None
    petsc_options: Options | None


@dataclass(frozen=True)
class LossRequest:
    """What `loss` and `design` were both asked for, checked. Each rank of the `team` has it as its "request"."""

    silencer: Silencer
    band: Band
    scatter: Mapping[str, float]
    accuracy: float | None
    budget: Budget
    inputs: LossArguments
    team: Team = field(default_factory=Team)

    @classmethod
    def read(cls, problem: Problem, inputs: LossArguments) -> "LossRequest":
        length = inputs["length"]
        bounds = inputs.get("bounds") or {}
        if length is None and inputs["segments"] is None and inputs["cells"] is None:
            # A design that varies the length needs no other.
            varied = [
                read_interval(ends, "bounds.length") for key, ends in bounds.items() if str(key).lower() == "length"
            ]
            length = varied[0][1] if varied else None
        silencer = Silencer.read(
            problem,
            length,
            inputs["cells"],
            inputs["source"],
            segments=inputs["segments"],
            ends=inputs["ends"],
            level=inputs["level"],
        )
        for key, value in silencer.base.refinement.values.items():
            if value.imag and key in SURROUNDINGS:
                raise InputError(f"{key} = {value:.6g} is complex, but a loss needs a real one. Give a real value.")
        own = silencer.model.resolver(())(name("frequency")).value.real
        band = Band.read(own if inputs["frequency"] is None else inputs["frequency"], inputs["bands"])
        band = band.with_spectrum(inputs["spectrum"], inputs["weighting"])
        scatter = read_scatter(inputs["scatter"], silencer)
        return cls(
            silencer, band, scatter, read_accuracy(inputs["accuracy"]), read_budget(inputs["time_limit"]), inputs
        )

    def check_ranges(self) -> list[str]:
        """Refuse inputs that make no sense, and return warnings for doubtful ones."""
        silencer = self.silencer
        at_once: dict[str, Any] = {"frequency": self.band.extent}  # the ranges' formulas take arrays
        warnings = silencer.check_ranges([at_once])
        for segment in silencer.segments:
            for key, value in segment.refinement.values.items():
                if value.imag and segment.definition.must_be_real(key):
                    complaint = f"{key} = {value:.6g} is complex, so no liner that can be built has this loss."
                    warnings.append(segment.said(complaint))
        return warnings

    def run[Kind: Loss](self, title: str, work: Callable[["LossRequest"], Kind]) -> Kind:
        """Run the work on rank 0, and give every rank its answer with the inputs recorded under `title`. Collective.

        The other ranks help with a flat or round duct. A larger mesh would cost each of them the memory of the whole.
        """
        definition = self.silencer.model
        comm = definition.comm
        began = time.perf_counter()
        team = Team(comm if self.silencer.is_line else MPI.COMM_SELF)

        def join() -> None:
            if self.silencer.is_line or not comm.rank:
                cleanup.enter_context(solver_settings(self.inputs["petsc_options"]))
                silencer = cleanup.enter_context(self.silencer.alone())
                team.objects["request"] = replace(self, silencer=silencer, team=team)

        def alone() -> Kind:
            found = work(team.objects["request"])
            given = {key: value for key, value in self.inputs.items() if value is not None}
            if self.silencer.ends == "airway":
                del given["ends"]
            timings = {**definition.timings, "solve": time.perf_counter() - began}
            return replace(
                found, timings=timings, inputs=plain({"model": definition.inputs, title: given}), versions=versions()
            )

        with contextlib.ExitStack() as cleanup:
            on_each(comm, join)
            found = team.lead(alone) if self.silencer.is_line else on_root(comm, alone)
        team.objects.clear()
        silencer = self.silencer.with_values(getattr(found, "parameters", {}))
        for warning in replace(self, silencer=silencer).check_ranges() if definition.comm.rank == 0 else []:
            warn(warning)
        return with_context(
            found, definition.comm, functools.cache(functools.partial(optimum_over, silencer, self.band))
        )
