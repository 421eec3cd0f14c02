"""The report of a loss or a design."""

import numpy as np

from branchpoint.digits import show_fixed
from branchpoint.plots.gallery import possible_pictures
from branchpoint.plots.liner import faces_in
from branchpoint.plots.page.inputs import input_facts
from branchpoint.plots.page.parts import Facts, Page, PageSection, PageTable, in_unit, pictures_of
from branchpoint.plots.page.setting import setting_of, varied_by
from branchpoint.plots.page.terms import loss_terms
from branchpoint.results.loss import (
    Design,
    Loss,
    cost_of_loss,
    design_columns,
    errors_db,
    fields_of,
    loss_columns,
    on_the_target,
    optimum_of,
    outline_in,
    remarks_on,
    show_objective,
    show_overall,
    total_unit,
    units_of_liner,
)

_ABREAST = 4  # columns that fit a phone, beside the frequency
_CAPTIONS = {
    "loss": "The transmission loss, and below it where the incident power goes.",
    "geometry": "The cell to scale, cut through its middle. The dimensions in bold were designed.",
    "impedance": "The liner's own impedance, over that of air.",
    "pressure": "The sound along the section, at its least and its greatest loss.",
}


def loss_page(result: Loss) -> Page:
    captions = dict(_CAPTIONS)
    if outline_in(result):
        captions["geometry"] = "The silencer to scale, cut along its length. The sound enters from the left."
    if any(map(faces_in, fields_of(result))):
        captions["pressure"] += " A white line marks a lining's face."
    if optimum_of(result):
        captions["impedance"] += " The dashed line is the wall at which two modes would merge, at each frequency."
    if isinstance(result, Design) and isinstance(result.target_db, np.ndarray):
        captions["loss"] = "The transmission loss against its target, and below it where the incident power goes."
    if isinstance(result, Design) and result.exceptional_point:
        captions["loss"] += " The dashed line is the liner that has an exceptional point at one frequency."
    lead, *others = pictures_of(possible_pictures(result, list(captions)), captions)
    first, *columns = loss_columns(result)
    groups = (
        [columns]
        if len(columns) <= _ABREAST
        else [[each for each in columns if each.unit == unit] for unit in ("dB", "")]
    )
    sections = [PageSection("Loss at each frequency", tables=[PageTable([first, *group]) for group in groups])]
    low, high = result.frequency.min(), result.frequency.max()
    band = (
        f"at {len(result.frequency)} frequencies from {low:.5g} to {high:.5g} Hz" if low < high else f"at {low:.5g} Hz"
    )
    if isinstance(result, Design):
        columns = design_columns(result)
        figure = show_objective(result, result.objective_db)
        amounts = {"least": f"at least {figure} dB", "mean": f"{figure} dB on average"}
        amount = amounts.get(result.objective, f"{figure} {total_unit(result)} overall")
        if result.percentile is not None:
            amount += f" in {100 - result.percentile:g} % of the silencers made"
        title = "Liner design"
        subject = (
            "The target is not met. The nearest design" if result.meets_target is False else "The best design found"
        )
        answer = " ".join([*on_the_target(result), f"{subject} loses {amount}, {band}."])
        liner = result.liner or result.parameters
        units = units_of_liner(result)
        facts: Facts = [
            (name, in_unit(value, units.get(name)) + ("" if name in result.parameters else ", as given"))
            for name, value in zip(liner, columns[1].cells, strict=False)
        ]
        if columns[2:]:
            sections.insert(0, PageSection("Beside the exceptional point", tables=[PageTable(columns)]))
    else:
        title = "Transmission loss"
        facts = _extremes(result)
        amount = " to ".join(dict.fromkeys(text.partition(" dB")[0] for _, text in facts))
        answer = f"The section loses {amount} dB, {band}." if facts else f"There is no loss to give {band}."
        if result.overall_db is not None:
            answer = f"The total sound power falls by {show_overall(result)}. {answer}"
    return Page(
        title=title,
        setting=setting_of(result.inputs, varied_by(result)),
        answer=answer,
        facts=facts if low < high or isinstance(result, Design) else (),
        remarks=[each for each in remarks_on(result) if each not in answer],
        lead=lead,
        sections=[*sections, PageSection("The liner and its field", pictures=others)] if others else sections,
        terms=loss_terms([result]),
        inputs=input_facts(result.inputs, {}, varied=result.parameters if isinstance(result, Design) else ()),
        cost=cost_of_loss(result),
        versions=result.versions,
    )


def _extremes(result: Loss) -> Facts:
    losses = result.transmission_loss_db
    errors = errors_db(result)
    ends = {"least": np.nanargmin(losses), "greatest": np.nanargmax(losses)} if np.isfinite(losses).any() else {}
    return [
        (f"{word} loss", f"{show_fixed(losses[index], errors[index], 2)} dB at {result.frequency[index]:.5g} Hz")
        for word, index in ends.items()
    ]
