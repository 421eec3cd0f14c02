"""The spectrum of a waveguide: which waves travel forward, and how they are numbered by attenuation.

Time goes as exp(−iωt) and a wave as exp(iβx), so a forward wave in a passive guide has Im β ≥ 0.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from branchpoint.acoustics.conventions import convention_hints
from branchpoint.acoustics.units import warn_of_units
from branchpoint.problem.expression import Expression
from branchpoint.problem.frequency import radians_per_unit, swept_frequency
from branchpoint.problem.parsing import parse_coefficient
from branchpoint.problem.spectrum import TIED, RoughSpectrum, Spectrum, Values, Waves
from branchpoint.problem.tape import Tape

type Formula = str | Expression
DECIBELS_PER_NEPER = 20 / np.log(10)
# A guide's window reaches this much beyond the last wave that can propagate, and holds at most so many eigenvalues.
WINDOW_MARGIN = 1.1
_LARGEST_WINDOW = 128
# A wave whose Im β is below this share of its size neither decays nor grows.
_UNDAMPED = 1e-9
_EQUAL_DECAYS = 1e-10
# A wave whose dβ/dω is imaginary to within this share only decays, and has no group velocity.
_STANDS = 1e-6
# A wave whose decay is within this share of its wavenumber of a mode's may have to be ranked against it.
_RIVAL_DECAY = 1e-4
# A wave travels, as far as a search's note goes, if its Im β is below this share of its Re β.
_TRAVELS = 0.2
# Merged eigenvalues lie within this share of their distance from the others.
_MERGED = 0.5
# A reduced model must resolve so many modes beside those that merge.
_FEWEST_RESOLVED = 3
# The relative error allowed in the least attenuation; and the margin by which a coarser mesh may rank two modes.
_OF_THE_LEAST_DECAY = 1e-3
_OF_A_COARSER_MESH = 0.15


def _with_ties(keys: np.ndarray, noise: float) -> np.ndarray:
    """Ranks in the order of the keys. Neighbours tie if they agree to this noise, or to the share `TIED`."""
    order = np.argsort(keys)
    ranks = np.zeros(len(keys), int)
    with np.errstate(invalid="ignore"):
        ranks[order[1:]] = np.cumsum(~(np.diff(keys[order]) <= noise + TIED * keys[order[:-1]]))
    return ranks


@dataclass(frozen=True, kw_only=True)
class Waveguide(Spectrum):
    """Marks the eigenvalue of a form as an axial wavenumber, or as its square. Give it to `from_form` as `guide`.

    Forward modes are then numbered by attenuation, and each point gets its wavenumber and its dB/m. Every formula is
    text in the problem's parameters.

    Parameters
    ----------
    wavenumber
        The formula of the free wave's wavenumber, in 1/m.
    squared
        Whether λ is the square of the axial wavenumber.
    centre
        The value of λ near which modes are sought, in place of the free wave's.
    losses
        Formulas whose real parts are not negative where the material is passive. With none, that is left open.
    quantities
        Formulas by name, which are reported with each point.
    units
        The units of the parameters and of "lam", for tables and pictures.
    disc_centre, disc_radius
        The formulas of the disc of eigenvalues that a region searches by default.
    period
        The period of a Bloch wave, in m. Its wavenumbers repeat every 2π/period.
    direction
        The unit vector of a Bloch wave's phase factor.

    Examples
    --------
    >>> guide = bp.Waveguide(wavenumber="omega/340", squared=True, units={"lam": "1/m²", "omega": "rad/s"})
    >>> guide.squared
    True
    """

    wavenumber: Formula
    squared: bool = False
    losses: tuple[Formula, ...] = ()
    quantities: Mapping[str, Formula] = field(default_factory=dict)
    disc_centre: Formula = "0"
    disc_radius: Formula | None = None
    period: float | None = None
    direction: tuple[float, ...] | None = None

    ranks_by_importance: ClassVar[bool] = True
    _has_flow: ClassVar[bool] = False

    def resolved(self, resolve: Callable[[Expression], Expression]) -> "Waveguide":
        def done(formula: Formula) -> Expression:
            return resolve(as_expression(formula))

        return replace(
            self,
            wavenumber=done(self.wavenumber),
            losses=tuple(map(done, self.losses)),
            quantities={key: done(formula) for key, formula in self.quantities.items()},
            disc_centre=done(self.disc_centre),
            disc_radius=None if self.disc_radius is None else done(self.disc_radius),
        )

    @property
    def free_wavenumber(self) -> Expression:
        return as_expression(self.wavenumber)

    @property
    def phase_length(self) -> float | None:
        return self.period

    def waves(self, eigenvalues: np.ndarray, rows: Sequence[Values], rates: Mapping[str, np.ndarray]) -> Waves:
        wavenumbers = np.array([self.axial(own, values) for own, values in zip(eigenvalues, rows, strict=True)])
        frequency = swept_frequency(rates, self.free_wavenumber.names)
        if frequency is None:
            return Waves(wavenumbers, None)
        with np.errstate(all="ignore"):
            slownesses = rates[frequency] / radians_per_unit(frequency, self.units.get(frequency))
            if self.squared:
                slownesses = slownesses / (2 * wavenumbers)
                # Of the two roots of an undamped wave, the forward one is that whose energy runs forward.
                is_undamped = np.array([self.is_undamped(*each) for each in zip(eigenvalues, rows, strict=True)])
                signs = np.where(is_undamped & (slownesses.real < 0), -1, 1)
                wavenumbers, slownesses = signs * wavenumbers, signs * slownesses
            travels = np.abs(slownesses.real) > _STANDS * np.abs(slownesses)
            return Waves(wavenumbers, np.where(travels, 1 / slownesses.real, np.nan))

    def target(self, values: Values) -> complex:
        if self.centre is not None:
            return self.centre
        free = value_of(self.wavenumber, values)
        if self.period:
            zone = 2 * np.pi / self.period
            free -= zone * round(free.real / zone)
        return free**2 if self.squared else free

    def disc(self, values: Values) -> tuple[complex, float] | None:
        if self.disc_radius is None:
            return None
        return value_of(self.disc_centre, values), abs(value_of(self.disc_radius, values))

    def needed(self, count: int) -> int:
        return max(count + 2, 12) if self.squared else 2 * count + 2

    @property
    def default_count(self) -> int:
        """The modes that are taken from the window alone. A Bloch mode costs more than a duct's."""
        return 4 if self.direction else 6

    def propagating_radius(self, values: Values) -> float:
        """The distance from the target within which lies every wave that travels with little loss."""
        if self.centre is not None:
            return 0.0
        k = abs(value_of(self.wavenumber, values))
        if self.squared:
            return WINDOW_MARGIN * k**2 * max([1.0, *self._surface_waves(values)])
        if self.period and k > np.pi / self.period:
            return abs(self.target(values)) + WINDOW_MARGIN * np.pi / self.period
        # A user's guide may have backward waves, whose phase runs against their energy.
        return WINDOW_MARGIN * k * (1 if self.direction else 2)

    def _surface_waves(self, values: Values) -> list[float]:
        """|β² − k²|/k² of the slow wave, β² = k²(1 − (ρc/Z)²), that each spring-like wall with little loss carries."""
        walls = [key for key in self.quantities if key.startswith("normalised_") and key.endswith("impedance")]
        impedances = [value_of(self.quantities[key], values) for key in walls]
        return [1 / abs(each) ** 2 for each in impedances if np.isfinite(each) and each.imag > 2 * abs(each.real)]

    def _window_centre(self, values: Values) -> complex:
        """A solid guide's evanescent waves come in pairs β and −β̄ of equal decay, so its window lies about zero."""
        is_plain = type(self) is Waveguide and not (self.squared or self.direction or self.period)
        return 0j if is_plain and self.centre is None else self.target(values)

    def _off_centre(self, values: Values) -> float:
        return abs(self.target(values) - self._window_centre(values))

    def _window_radius(self, distances: np.ndarray, values: Values) -> float:
        """The window is the disc that holds the propagating waves, and a fixed least number. `distances` are from its
        centre."""
        ordered = np.sort(np.append(distances, np.full(_LARGEST_WINDOW, np.inf)))
        least = ordered[self.needed(self.default_count) - 1]
        # The eigenvalue on its edge lies outside, and so does any other at the same distance.
        return float(
            np.clip(self.propagating_radius(values) + self._off_centre(values), least, ordered[_LARGEST_WINDOW - 1])
        ) * (1 - 1e-8)

    def _decay_at_least(self, distances: np.ndarray | float, radius: float, values: Values) -> np.ndarray:
        """The least Im β of a wave so far from the window's centre, if its Re β lies within the window."""
        if not self.squared:
            return np.sqrt(np.maximum(np.maximum(distances, 0) ** 2 - radius**2, 0))
        centre = abs(self.target(values))
        return np.maximum(np.sqrt(distances + centre) - np.sqrt(radius + centre), 0)

    def _ranked(self, eigenvalues: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray, float]:
        """The indices of the modes in their order, the decay by which each is ranked, and the window's radius.

        Modes are ranked by |Im β|. No finite search could rule out a far mode that decays slowly, so one beyond the
        window ranks no better than the window's first few, nor than its distance suggests. A mode's rank therefore
        does not depend on how many eigenvalues were computed.
        """
        axial = self.axial(eigenvalues, values)
        distances = np.abs(eigenvalues - self._window_centre(values))
        radius = self._window_radius(distances[~self.in_continuum(eigenvalues, values)], values)
        is_mode = self._is_mode(eigenvalues, values)
        is_beyond = distances > radius
        decay = np.abs(axial.imag)
        ranks = decay.copy()
        if is_beyond.any():
            floor = np.sort(decay[is_mode & ~is_beyond])[: self.default_count].max(initial=0)
            ranks[is_beyond] = np.maximum(decay, np.maximum(self._decay_at_least(distances, radius, values), floor))[
                is_beyond
            ]
        # Ties must break the same way in every call, and on any number of ranks.
        noise = _EQUAL_DECAYS * (np.abs(axial[~is_beyond]).max(initial=0) or 1)
        order = np.lexsort([-axial.real, _with_ties(decay, noise), is_beyond, _with_ties(ranks, noise)])
        order = order[is_mode[order]]
        return order, ranks[order], radius

    def enough(self, eigenvalues: np.ndarray, values: Values, count: int) -> int:
        beyond_the_window = 0 if count <= self.default_count else 12 if self.squared else 6  # as a duct needs
        more = max(len(eigenvalues) + 1, self.needed(max(count, self.default_count)) + beyond_the_window)
        if len(eigenvalues) < count:
            return more
        order, ranks, radius = self._ranked(eigenvalues, values)
        # No later eigenvalue lies nearer than this to the window's centre.
        distances = np.abs(eigenvalues - self.target(values)) - self._off_centre(values)
        is_past = distances > radius
        if len(order) < count or not is_past.any():
            return more
        is_beyond = np.abs(eigenvalues - self._window_centre(values)) > radius
        if count > self.default_count or is_beyond[order[:count]].any():
            is_past &= self._decay_at_least(distances, radius, values) >= ranks[count - 1]
        return max(self.needed(count), int(is_past.argmax()) + 1 if is_past.any() else len(eigenvalues) + 1)

    def is_passive(self, values: Values) -> bool | None:
        """None where there are no losses to tell by."""
        if not self.losses:
            return None
        losses = [value_of(formula, values) for formula in self.losses]
        return all(not np.isfinite(loss) or loss.real >= -1e-12 * abs(loss) for loss in losses)

    def _is_forward(self, wavenumbers: np.ndarray, values: Values) -> np.ndarray:
        """In a passive guide a forward wave decays; with gain it may grow, and its phase decides."""
        lean = 1.0 if self.is_passive(values) is False else _UNDAMPED
        return wavenumbers.imag + lean * (wavenumbers.real - self._standing(values)) > 0

    def is_undamped(self, eigenvalues: np.ndarray, values: Values, errors: np.ndarray | float = 0) -> np.ndarray:
        """Which waves neither decay nor grow, as far as the `errors` of their eigenvalues can tell."""
        is_real = np.abs(eigenvalues.imag) <= errors + _UNDAMPED * np.abs(eigenvalues)
        is_wave = is_real & np.isfinite(eigenvalues) & (eigenvalues.real > 0 if self.squared else True)
        return is_wave & ~self.in_continuum(eigenvalues, values) & (self.is_passive(values) is not False)

    def with_vanishing_loss(self, eigenvalues: np.ndarray, values: Values, slownesses: np.ndarray) -> np.ndarray:
        """Undamped eigenvalues, for `select`, with a trace of decay in the direction in which their energy travels.

        That is the principle of limiting absorption. `slownesses` are dλ/dk, and zero where that is not known. Waves
        whose direction is plain already stay as they are.
        """
        if self.squared:
            return eigenvalues
        directions = np.sign(np.nan_to_num(slownesses.real))
        is_wrong = (directions != 0) & (self._is_forward(eigenvalues, values) != (directions > 0))
        trace = 3 * _UNDAMPED * np.abs(eigenvalues.real - self._standing(values))
        return np.where(is_wrong, eigenvalues.real + 1j * directions * trace, eigenvalues)

    @property
    def lists_both_directions(self) -> bool:
        return not self.squared

    def runs_backward(self, eigenvalues: np.ndarray, slownesses: np.ndarray) -> np.ndarray:
        return (slownesses if self.squared else slownesses * eigenvalues).real < 0

    def with_lossless_symmetry(self, eigenvalues: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Without loss, β and −β̄ decay alike. Pairs that do so within their `errors` get their mean decay."""
        if self.squared:
            return eigenvalues
        finite = np.isfinite(eigenvalues)
        own = eigenvalues[finite]
        misses = np.abs(own[:, None] + own.conj())
        partners = misses.argmin(axis=1) if len(own) else []
        is_paired = misses.min(axis=1, initial=np.inf) <= errors[finite] + errors[finite][partners]
        symmetric = eigenvalues.copy()
        symmetric[finite] = np.where(is_paired, own.real + 0.5j * (own.imag + own[partners].imag), own)
        return symmetric

    def rivals_of(self, modes: np.ndarray, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        axial = self.axial(eigenvalues, values)
        decays = np.abs(self.axial(modes, values).imag)
        return (np.abs(np.abs(axial.imag)[:, None] - decays) <= _RIVAL_DECAY * np.abs(axial)[:, None]).any(axis=1)

    def _standing(self, values: Values) -> float:
        """The real wavenumber at which an ordinary wave cuts on, and its energy stands still."""
        return 0.0

    def axial(self, eigenvalues: np.ndarray | complex, values: Values) -> np.ndarray:
        """The axial wavenumbers."""
        if not self.squared:
            return np.asarray(eigenvalues)
        roots = np.sqrt(np.asarray(eigenvalues, complex))
        return np.where(self._is_forward(roots, values), roots, -roots)

    def _is_mode(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        axial = self.axial(eigenvalues, values)
        kept = np.full(len(axial), True) if self.squared else self._is_forward(axial, values)
        if self.period:
            kept &= np.abs(axial.real - 1e-3 / self.period) <= np.pi / self.period
        return kept & ~self.in_continuum(eigenvalues, values) & ~self.on_surface(eigenvalues, values)

    def select(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        return self._ranked(eigenvalues, values)[0]

    def ranked_figures(self, eigenvalues: np.ndarray, values: Values) -> np.ndarray:
        return np.abs(self.axial(eigenvalues, values).imag)

    def most_needed(self, count: int) -> int:
        return super().most_needed(count) + 2 * _LARGEST_WINDOW

    def name_of_first(self, count: int, values: Values) -> str:
        return f"the first {count} modes"

    def note_on_scope(self, searched: np.ndarray, values: Values, count: int, has_points: bool) -> list[str]:
        """The first modes of a guide are those that matter, unless even the last of them still travels."""
        last = self.axial(searched[count - 1], values)
        if has_points and abs(last.imag) > _TRAVELS * abs(last.real):
            return []
        return [f"Only the first {count} modes were searched. For the points of others, raise `modes`."]

    def hints(self, corners: Mapping[str, Sequence[complex]]) -> list[str]:
        return convention_hints(corners, has_flow=self._has_flow)

    def warn_of_values(self, values: Values) -> None:
        warn_of_units({key: value for key, value in values.items() if key.endswith("impedance")})

    def rank_of_point(self, description: Mapping[str, Any]) -> tuple[bool, float]:
        """A point at a cut-off is rarely the one wanted. The others go by their attenuation."""
        return description["cut_off"], abs(description["attenuation_db_per_m"])

    def least_decay(self, eigenvalues: np.ndarray, values: Values) -> float:
        decays = self.axial(eigenvalues, values).imag
        return float(DECIBELS_PER_NEPER * decays[np.abs(decays).argmin()])

    def certain_least_decay(self, rough: RoughSpectrum, values: Values) -> float | None:
        eigenvalues = rough.eigenvalues.copy()
        offsets = np.abs(eigenvalues - rough.point)
        merged, others = np.split(np.argsort(offsets), [rough.multiplicity])
        is_propagating = np.abs(eigenvalues - self.target(values)) < self.propagating_radius(values)
        if (
            rough.is_resolved[others].sum() < _FEWEST_RESOLVED
            or (is_propagating & ~rough.is_resolved)[others].any()
            or offsets[merged].max() > _MERGED * offsets[others].min()
        ):
            return None
        eigenvalues[merged] = rough.point
        kept = np.r_[merged, others[rough.is_resolved[others]]]
        order = kept[self.select(eigenvalues[kept], values)]
        if not len(order):
            return None
        axial = self.axial(eigenvalues, values)
        errors = rough.errors / np.abs(2 * axial) if self.squared else rough.errors.copy()
        errors[merged] = 0
        decays = np.abs(axial.imag)
        first = order[0]
        rivals = order[1:][~np.isin(order[1:], merged)]
        margin = _OF_A_COARSER_MESH * decays[first] if rough.is_coarser else 0
        if (decays[rivals] - errors[rivals] < decays[first] + margin).any():
            return None
        if first not in merged and (rough.is_coarser or errors[first] > _OF_THE_LEAST_DECAY * decays[first]):
            return None
        return float(DECIBELS_PER_NEPER * axial[first].imag)

    def describe(self, eigenvalue: complex, values: Values, *, is_backward: bool = False) -> dict[str, Any]:
        axial = complex(self.axial(eigenvalue, values))
        reduced = axial * self.period / np.pi if self.period else 0j
        at_band_edge = abs(reduced.real) > 0.5 and abs(reduced - round(reduced.real)) < 1e-3
        at_zero = abs(axial) < 1e-5 * abs(value_of(self.wavenumber, values))
        quantities = {key: value_of(formula, values) for key, formula in self.quantities.items()}
        return {
            "wavenumber": -axial if is_backward and self.squared else axial,
            "attenuation_db_per_m": DECIBELS_PER_NEPER * axial.imag,
            "passive": self.is_passive(values),
            "cut_off": bool(not self.squared and (at_zero or at_band_edge)),
            **{key: value for key, value in quantities.items() if np.isfinite(value)},
        }


def as_expression(formula: Formula) -> Expression:
    return formula if isinstance(formula, Expression) else parse_coefficient(formula)


def value_of(formula: Formula, values: Values) -> complex:
    expression = as_expression(formula)
    if expression.kind == "number":
        return complex(expression.value)
    return _value_of(expression, tuple(values.items()))


@functools.lru_cache(maxsize=256)
def _value_of(expression: Expression, values: tuple[tuple[str, complex], ...]) -> complex:
    """Ranking the modes at one place asks for the same few values many times."""
    (value,) = _tape_of(expression).evaluate({key: np.complex128(value) for key, value in values})
    return complex(value)


@functools.lru_cache(maxsize=64)
def _tape_of(expression: Expression) -> Tape:
    return Tape([expression])
