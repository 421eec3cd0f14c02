"""Pictures of a loss or a design."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from branchpoint.errors import InputError
from branchpoint.plots import style
from branchpoint.results.loss import AxialField, Design, Loss, fields_of, optimum_of

_MARKED_UP_TO = 40
# This few frequencies are the ticks themselves, if their logarithms lie this far apart.
_TICKED_UP_TO, _TICK_ROOM = 7, 0.6
# Of the level's scale, in decibels below its top.
_DEPTH = 60


def _checked(result: Loss) -> Loss:
    if not isinstance(result, Loss):
        raise InputError("This picture needs the result of `loss` or `design`. Run one of those.")
    return result


def _over_frequency(axes: Axes, frequencies: np.ndarray, label: str) -> None:
    style.scale_to(axes.xaxis, frequencies, style.WIDE_BAND)
    if len(frequencies) <= _TICKED_UP_TO and np.diff(np.sort(np.log(frequencies))).min(initial=1) > _TICK_ROOM:
        axes.set_xticks(frequencies, [f"{each:.5g}" for each in frequencies])
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)


def _line(axes: Axes, frequencies: np.ndarray, values: np.ndarray, dashes: str, colour: str, label: str) -> None:
    order = np.argsort(frequencies)
    marker = "o" if len(frequencies) <= _MARKED_UP_TO else ""
    axes.plot(frequencies[order], values[order], dashes, marker=marker, ms=3.5, color=colour, label=label)


@style.picture_of(Loss)
def loss(result: Loss) -> Figure:
    """Plot the transmission loss against the frequency.

    Parameters
    ----------
    result
        A `Loss` or a `Design`.

    Returns
    -------
    matplotlib.figure.Figure
        The loss in dB with any target and band of scatter, and the shares of power that are absorbed and reflected.

    Examples
    --------
    >>> bp.plots.loss(duct_loss).savefig("loss.png")
    """
    picture = style.figure(5.2)
    frequencies = _checked(result).frequency
    top, bottom = picture.subplots(2, sharex=True, height_ratios=(2.2, 1))
    if spread := result.percentiles_db:
        order = np.argsort(frequencies)
        band = {"color": style.BLUE, "alpha": 0.2, "label": "5 to 95 % in manufacture"}
        (top.fill_between if len(order) > 1 else top.vlines)(
            frequencies[order], spread["5"][order], spread["95"][order], **band
        )
    is_design = isinstance(result, Design)
    _line(
        top,
        frequencies,
        result.transmission_loss_db,
        "-",
        style.BLUE,
        "best design" if is_design else "transmission loss",
    )
    if isinstance(result, Design) and (point := result.exceptional_point):
        _line(
            top,
            frequencies,
            point.transmission_loss_db,
            "--",
            style.ORANGE,
            f"liner with an exceptional point at {point.frequency:.5g} Hz",
        )
    if isinstance(result, Design) and isinstance(target := result.target_db, np.ndarray):
        top.plot(frequencies, target, "_", ms=16, mew=2, color="black", label="target")
        if (is_failing := np.isin(frequencies, result.failing if result.failing is not None else ())).any():
            lacking = result.transmission_loss_db[is_failing]
            top.plot(frequencies[is_failing], lacking, "x", ms=9, mew=2, color=style.ORANGE, label="target not met")
    _over_frequency(top, frequencies, "transmission loss (dB)")
    top.set_ylim(bottom=min(0, top.get_ylim()[0]))
    _line(bottom, frequencies, result.absorbed, "-", style.GREEN, "absorbed")
    _line(bottom, frequencies, result.reflected, ":", style.PURPLE, "reflected")
    _over_frequency(bottom, frequencies, "share of the power")
    bottom.set_xlabel("frequency (Hz)")
    style.legend_below(picture, top, bottom)
    return picture


@style.picture_of(Loss)
def impedance(result: Loss) -> Figure:
    """Plot the liner's impedance at normal incidence against the frequency.

    Parameters
    ----------
    result
        A `Loss` or a `Design`.

    Returns
    -------
    matplotlib.figure.Figure
        Resistance and reactance over ρc; for a wall, beside the optimal impedance, at which two modes merge.

    Examples
    --------
    >>> bp.plots.impedance(duct_loss).savefig("impedance.png")
    """
    if (own := _checked(result).normalised_impedance) is None:
        raise InputError("This model has no wall or lining whose impedance could be drawn. Draw `loss` instead.")
    picture = style.figure(5)
    best = optimum_of(result)
    for axes, take, label in zip(
        picture.subplots(2, sharex=True), (np.real, np.imag), ("resistance", "reactance"), strict=True
    ):
        _line(axes, result.frequency, take(own), "-", style.BLUE, "this liner")
        shown = take(own[np.isfinite(own)])
        if best:
            _line(axes, best.frequency, take(best.normalised_impedance), "--", style.ORANGE, "optimal impedance")
        # A cavity's poles would flatten all the rest.
        reach = 3 * max(
            np.median(np.abs(shown)) if len(shown) else 1, np.abs(best.normalised_impedance).max() if best else 1
        )
        axes.set_ylim(np.clip(axes.get_ylim(), -reach, reach))
        _over_frequency(axes, result.frequency, f"{label} / ρc")
    picture.axes[0].legend()
    picture.axes[1].set_xlabel("frequency (Hz)")
    picture.suptitle(
        "Impedance at normal incidence\n(with time as exp(−iωt), a spring's reactance is positive)", size=11
    )
    return picture


def faces_in(field: AxialField) -> list[float]:
    """Return where the airway ends inside a map of the pressure. At the map's own edge it ends on a wall."""
    if field.pressures is None or field.across is None:
        return []
    margin = 1e-6 * np.ptp(field.across)
    return [edge for edge in field.airway or () if min(field.across) + margin < edge < max(field.across) - margin]


@style.picture_of(Loss)
def pressure(result: Loss) -> Figure:
    """Plot the pressure level along the section.

    Parameters
    ----------
    result
        A `Loss` or a `Design`.

    Returns
    -------
    matplotlib.figure.Figure
        Levels in dB against the incident wave's, at the frequencies of the least and the greatest loss.

    Examples
    --------
    >>> bp.plots.pressure(duct_loss).savefig("pressure.png")
    """
    if not (fields := fields_of(_checked(result))):
        raise InputError("This result holds no field. Draw `loss` instead.")
    mapped = [field for field in fields if field.pressures is not None]
    picture = style.figure(2.4 + 1.7 * len(mapped))
    *maps, profile = picture.subplots(len(mapped) + 1, sharex=True, squeeze=False)[:, 0]
    for axes, field in zip(maps, mapped, strict=True):
        levels = 20 * np.log10(np.abs(np.asarray(field.pressures)) + 1e-300)
        levels = np.ma.masked_invalid(levels)  # where a segment is solid
        lowest = max(np.percentile(levels.compressed(), 2), levels.max() - _DEPTH)
        image = axes.pcolormesh(field.places, field.across, levels, shading="gouraud", vmin=lowest, rasterized=True)
        picture.colorbar(image, label="level (dB)")
        for edge in faces_in(field):
            axes.axhline(edge, color="white", linewidth=0.8, linestyle="--")
        axes.set(ylabel="across (m)", title=f"{field.frequency:.5g} Hz")
    for field, dashes, colour in zip(fields, ("-", "--"), style.COLOURS, strict=False):
        profile.plot(
            field.places, 20 * np.log10(field.levels + 1e-300), dashes, color=colour, label=f"{field.frequency:.5g} Hz"
        )
    profile.set(xlabel="along the section (m)", ylabel="airway's level (dB)")
    profile.grid(alpha=0.3)
    profile.legend()
    picture.suptitle("Pressure level, against the incident wave's")
    return picture
