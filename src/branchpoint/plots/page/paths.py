"""The reports of a list of modes, of a sweep and of traced curves."""

import numpy as np

from branchpoint.digits import counted
from branchpoint.plots.gallery import possible_pictures
from branchpoint.plots.page.inputs import input_facts
from branchpoint.plots.page.parts import Page, PageSection, PageTable, pictures_of
from branchpoint.plots.page.setting import setting_of, varied_by
from branchpoint.results.curves import Curves, curve_columns, remarks_on_curves, units_of_curves
from branchpoint.results.modes import Modes, drawing_of, mode_columns, remarks_on_modes
from branchpoint.results.sweep import Sweep, remarks_on_sweep, sweep_columns, units_of_sweep
from branchpoint.results.tables import show_cost

_MOST_ROWS = 500
_CAPTIONS = {
    "dispersion": "Each line is one mode, followed along the path.",
    "branches": "The same modes in the complex plane. Each starts at a dot, and ends at an arrow.",
    "phase-diagram": "The curves on which two modes merge.",
    "mode-shape": "The first mode.",
}


def modes_page(listing: Modes) -> Page:
    drawing = drawing_of(listing)
    return Page(
        title="Modes",
        setting=setting_of(drawing.inputs, varied_by(listing)),
        answer=f"The list has {counted(len(listing.eigenvalues), 'mode')}.",
        caveats=[] if listing.complete else listing.notes,
        remarks=[each for each in remarks_on_modes(listing) if listing.complete or each not in listing.notes],
        lead=next(iter(pictures_of(possible_pictures(listing, ["mode-shape"]), _CAPTIONS)), None),
        sections=[PageSection("The modes", tables=[PageTable(mode_columns(listing), cards=True)])],
        inputs=input_facts(drawing.inputs, drawing.spectrum.units),
    )


def sweep_page(sweep: Sweep) -> Page:
    count, branches = sweep.eigenvalues.shape
    lead, *others = pictures_of(possible_pictures(sweep, ["dispersion", "branches"]), _CAPTIONS)
    rows = np.unique(np.linspace(0, count - 1, _MOST_ROWS).round().astype(int))
    cut = [f"These are {len(rows)} of the {count} values."] if len(rows) < count else []
    way = f"{counted(count, 'value')} of {' and '.join(sweep.parameters)}"
    return Page(
        title="Modes along a path",
        setting=setting_of(sweep.inputs, varied_by(sweep)),
        answer=f"The sweep follows {counted(branches, 'mode')} over {way}.",
        caveats=sweep.notes,
        remarks=remarks_on_sweep(sweep),
        lead=lead,
        sections=[
            PageSection("In the complex plane", pictures=others),
            PageSection("Eigenvalues", cut, [PageTable(sweep_columns(sweep, rows))]),
        ],
        inputs=input_facts(sweep.inputs, units_of_sweep(sweep)),
        cost=show_cost(sweep.unknowns, sweep.factorizations, sweep.timings),
        versions=sweep.versions,
    )


def curves_page(traced: Curves) -> Page:
    (lead,) = pictures_of(possible_pictures(traced, ["phase-diagram"]), _CAPTIONS)
    scope, *doubts = traced.notes
    table = PageSection("The curves", tables=[PageTable(curve_columns(traced), cards=True)])
    return Page(
        title="Curves of exceptional points",
        setting=setting_of(traced.inputs, varied_by(traced)),
        answer=f"The search found {counted(len(traced.curves), 'curve')} in {' and '.join(traced.bounds)}.",
        caveats=doubts,
        remarks=[*remarks_on_curves(traced), scope],
        lead=lead,
        sections=[table] if traced.curves else [],
        inputs=input_facts(traced.inputs, units_of_curves(traced)),
        cost=show_cost(traced.unknowns, traced.factorizations, traced.timings),
        versions=traced.versions,
    )
