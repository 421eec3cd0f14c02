"""The default search from a start: the paper's series on the small model, then refinement on the full operator."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from branchpoint.parallel import on_root
from branchpoint.problem.operator import Operator
from branchpoint.reduced.coalescence import Candidate, close_twin, guess_at, polish
from branchpoint.reduced.expansion import Expansion, LostPairError
from branchpoint.reduced.model import SmallModel
from branchpoint.reduced.refinement import Outcome, refine
from branchpoint.reduced.subspace import Subspace
from branchpoint.results.point import PairSeries
from branchpoint.results.result import Result
from branchpoint.search.discs import pair_series, with_advice
from branchpoint.search.reporting import findings, nearest_first, surrogate
from branchpoint.search.settings import Settings
from branchpoint.search.survey import Survey, parameter_scales, trained_at
from branchpoint.search.taylor import require_modes
from branchpoint.series.approximants import Taylor
from branchpoint.series.characteristic import mean_and_deviation, power_sums

_TRAINED_ORDER = 4
# Finding the points needs only rough series. Where solves cost next to nothing, the user gets accurate ones.
_CHEAP_UP_TO = 3000
_CHEAP_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Scan:
    """The series at the start, and the candidates that their roots give.

    Newton's method confirmed neither the `lost` roots, which looked certain, nor the `dismissed` ones.
    """

    series: dict[int, Taylor]
    pairs: list[PairSeries]
    candidates: list[Candidate]
    lost: list[Candidate]
    dismissed: list[complex]
    mode_count: int


def search(operator: Operator, start: np.ndarray, settings: Settings) -> Result:
    named = operator.weights.named(start)
    target, needed = operator.spectrum.target(named), operator.spectrum.needed(settings.modes)
    with Subspace(operator, start, target, needed, most_factorizations=settings.max_factorizations) as subspace:
        outcomes, scan, is_trained = explore(subspace, start, settings)
        model = subspace.model
    result = findings(operator, model, outcomes, settings, nearest_first(named))
    notes = [] if is_trained else ["The modes at the start did not converge, so points near it may be missing."]
    result = replace(
        result,
        notes=result.notes + notes,
        model=surrogate(operator, model, start, target, scan.mode_count),
        _series={str(number): series for number, series in scan.series.items()},
    )
    return with_advice(result, operator.weights.names[0], scan.pairs)


def explore(subspace: Subspace, start: np.ndarray, settings: Settings) -> tuple[list[Outcome], Scan, bool]:
    """The points near the start in the first parameter, the last scan, and whether the modes there converged."""
    operator = subspace.operator
    is_trained = trained_at(subspace, start, settings.modes, settings.pair, _TRAINED_ORDER)
    if operator.size <= _CHEAP_UP_TO and len(start) == 1:
        trained_at(subspace, start, settings.modes, settings.pair, settings.order, _CHEAP_TOLERANCE)
    outcomes: list[Outcome] = []
    dismissed: list[complex] = []
    # Refining improves the model away from the start, which can bring further roots into view.
    for _ in range(4):
        known = [outcome.candidate for outcome in outcomes]
        scan = on_root(operator.comm, partial(_scan, operator, subspace.model, start, settings, known, dismissed))
        require_modes(settings.pair, scan.mode_count)
        if not scan.candidates:
            break
        outcomes += refine(subspace, scan.candidates, settings.tolerance, settings.terms)
        dismissed = scan.dismissed
    lost = [Outcome(0, guess, "Newton's method did not confirm this root of h") for guess in scan.lost]
    return outcomes + lost, scan, is_trained


def _mean_series(expansion: Expansion, centre: complex, step: float) -> Taylor:
    mean = mean_and_deviation(expansion.matrix)[0]
    return Taylor(complex(centre), step, mean, (expansion.errors + 1e-14 * expansion.sizes) * expansion.model.spread)


def _own_pair(expansion: Expansion, mean: Taylor, modes: tuple[int, int]) -> PairSeries | None:
    """g and h of a cluster, straight from its matrix; None if its eigenvalues stay together, as by symmetry."""
    deviation, size = mean_and_deviation(expansion.matrix)[1], expansion.matrix.shape[1]
    h = 4 / size * power_sums(expansion.basis, deviation, 2)[2]
    if np.abs(h[:4]).max() < (1e-3 * expansion.model.spread) ** 2:
        return None
    doubt = np.convolve(np.linalg.norm(deviation, axis=(1, 2)), 4 * mean.uncertainty)[: len(h)]
    g = Taylor(mean.centre, mean.step, 2 * mean.scaled, 2 * mean.uncertainty)
    return PairSeries(modes=modes, g=g, h=Taylor(mean.centre, mean.step, h, doubt))


def _scan(
    operator: Operator,
    model: SmallModel,
    start: np.ndarray,
    settings: Settings,
    known: list[Candidate],
    dismissed: list[complex],
) -> Scan:
    survey, first_axis = Survey.of(operator, model, start, settings.modes), np.eye(len(start))[0]
    scale = parameter_scales(start) * first_axis
    means: dict[tuple[int, ...], Taylor] = {}
    sized: list[tuple[PairSeries, int]] = []
    for group in survey.groups(settings.pair):
        if found := survey.expansion(group, scale, settings.order):
            expansion, step = found
            means[group] = _mean_series(expansion, start[0], float(step * scale[0]))
            numbers = survey.numbers(group)
            if len(group) > 1 and (settings.pair is None or set(settings.pair) <= set(numbers)):
                own = _own_pair(expansion, means[group], (numbers[0], numbers[-1]))
                sized += [(own, len(group))] if own else []
    for first, second in itertools.combinations(sorted(means, key=survey.numbers), 2):
        wanted = [[n for n in survey.numbers(group) if n in (settings.pair or [n])] for group in (first, second)]
        if not set(first) & set(second):
            modes = min(wanted[0][0], wanted[1][0]), max(wanted[0][0], wanted[1][0])
            sized.append((pair_series(modes, means[first], means[second]), len(first) + len(second)))

    step = max((mean.step for mean in means.values()), default=scale[0])
    series = {survey.numbers(group)[0]: mean for group, mean in means.items() if len(group) == 1}
    pairs = sorted({pair.modes: pair for pair, _ in sized[::-1]}.values(), key=lambda pair: pair.modes)
    scan = Scan(series, pairs, [], [], list(dismissed), len(survey.modes))

    def keep_if_new(guess: Candidate) -> None:
        value, eigenvalue, size = guess.values[0], guess.pair.mean, max(abs(guess.values[0]), 1e-3 * step)
        seen = [(each, 1e-12) for each in scan.candidates] + [(each, 10 * settings.tolerance) for each in known]
        if not any(_is_near(each, value, eigenvalue, share * size, model) for each, share in seen):
            scan.candidates.append(guess)

    for twin in filter(None, (close_twin(model, each) for each in known)):
        keep_if_new(twin)
    for pair, size in sized:
        for value, blur, is_certain in _roots(pair):
            eigenvalue, distance = complex(pair.g(value)) / 2, abs(value - start[0])
            if blur and any(_is_near(each, value, eigenvalue, blur, model) for each in known + scan.candidates):
                continue
            if not is_certain and any(abs(value - old) < 0.005 * distance for old in dismissed):
                continue
            values, direction = np.append(value, start[1:]), step * first_axis[:, None]
            guess = guess_at(model, values, eigenvalue, size, direction, pair.modes)
            try:
                keep_if_new(polish(model, guess, 3, reach=0.1 * distance / step + 1e-3)[0])
            except LostPairError:
                if is_certain:
                    scan.lost.append(guess)
                else:
                    scan.dismissed.append(value)
    return scan


def _roots(pair: PairSeries) -> Iterator[tuple[complex, float, bool]]:
    """Each promising root, how far off it may be (0 if it may stand for two), and whether it is beyond doubt.

    Just outside the disc the series is still asymptotic, so a lower order can see a point that the full one cannot.
    """
    order = len(pair.h.scaled) - 1
    for truncated in (order, max(3, round(0.7 * order))):
        analysis = pair.analysis(truncated)
        for index in np.flatnonzero(analysis.genuine):
            value = pair.h.centre + pair.h.step * analysis.roots[index]
            blur = 3 * analysis.movement[index] * pair.h.step + 1e-12 * abs(value)
            yield value, 0 if analysis.doubled[index] else blur, bool(analysis.certain[index]) and truncated == order


def _is_near(candidate: Candidate, value: complex, eigenvalue: complex, blur: float, model: SmallModel) -> bool:
    slack = max(1e-6, 10 * blur / abs(candidate.directions[0, 0])) * model.spread
    return bool(abs(candidate.values[0] - value) <= blur and abs(candidate.pair.mean - eigenvalue) <= slack)
