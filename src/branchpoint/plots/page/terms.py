"""What a report's words mean for the run that it shows."""

from collections.abc import Sequence

from branchpoint.plots.page.parts import Facts
from branchpoint.results.inputs import kind_in
from branchpoint.results.loss import Design, Loss
from branchpoint.results.point import SLOWEST, ExceptionalPoint
from branchpoint.results.result import Result

_POINT = "Values of the parameters at which eigenvalues meet, and their eigenvectors merge too."
_CROSSING = "Eigenvalues meet, but their eigenvectors stay apart. It is not an exceptional point."
_DECAY = (
    "The attenuation of the merged mode, for each metre of a long liner. A short liner loses less than this times its "
    "length, as a rule, and another wall may do better: `branchpoint loss` and `design` give its loss."
)
_VERIFIED = "The point was checked on the full matrices: its eigenvalues do meet, and its vectors solve the problem."
_COMPLETE = {
    True: "The points in each part of the region were counted by a contour integral, and the counts agree with the "
    "list. So it holds every point in the region whose eigenvalue lies in the searched disc. That is strong numerical "
    "evidence, but no proof.",
    False: "In some parts of the region a count could not confirm the list, so points may be missing. Those that are "
    "listed are still valid.",
    None: "This kind of search does not claim to find every point, so there may be others. A search of a `region` "
    "counts them.",
}
_ERROR = "The relative error of the parameters, for the matrices as they are: that of the solver and of rounding."
_MESH_ERROR = "The relative error of the parameters against the real geometry"
_LOSS_ERROR = (
    "It adds up that of the mesh and the joints, of integrating over a band, of the iteration for loud sound, and of "
    "interpolating a measured table."
)
_SLOWEST = (
    "The attenuation of the least attenuated mode at the point. Far along a liner only that mode is left, so it is the "
    "figure by which to compare walls. It is less than the merged mode's where higher modes meet."
)
_BEST = "The best that a global search found within the bounds, solved again in full. It is no proof."
_POINT_DESIGN = (
    "The design at which two modes meet. That is the best attenuation for each metre of a long liner at one frequency, "
    "but seldom the best loss of a short one over a band."
)
_DIGITS = "Numbers have only the digits that the known errors support. `--json` gives every digit."


def _largest(errors: Sequence[float]) -> str:
    return f" Here it is at most {max(errors):.0e}." if errors else ""


def _verified(points: Sequence[ExceptionalPoint]) -> str:
    if unverified := sum(not point.verified for point in points):
        return f'{_VERIFIED} {unverified} of these were not: method = "taylor" takes them from a series alone.'
    return f"{_VERIFIED} Every point here was." if points else _VERIFIED


def _mesh_error(points: Sequence[ExceptionalPoint], is_meshed: bool) -> str:
    estimates = [point.discretisation_error for point in points if point.discretisation_error is not None]
    if not is_meshed:
        return f"{_MESH_ERROR}. Matrices have no mesh to refine, so it is not known here."
    if not estimates:
        return f"{_MESH_ERROR}. It was not estimated here, and may be far larger. A search with `accuracy` gives it."
    lacking = f" {len(points) - len(estimates)} points have no estimate." if len(estimates) < len(points) else ""
    return f"{_MESH_ERROR}, estimated from how finer meshes moved the point.{_largest(estimates)}{lacking}"


def search_terms(results: Sequence[Result]) -> Facts:
    points = [point for result in results for point in result.exceptional_points + result.crossings]
    claims = {result.complete for result in results}
    terms = [("exceptional point", _POINT)]
    if any(result.crossings for result in results):
        terms.append(("crossing", _CROSSING))
    if any(point.acoustics for point in points):
        terms.append(("dB/m", _DECAY))
    if any(SLOWEST in point.acoustics for point in points):
        terms.append(("slowest", _SLOWEST))
    return [
        *terms,
        ("verified", _verified(points)),
        ("complete", _COMPLETE[next(claim for claim in (False, None, True) if claim in claims)]),
        ("error", _ERROR + _largest([point.error for point in points])),
        ("mesh error", _mesh_error(points, any(kind_in(result.inputs) != "matrices" for result in results))),
        ("digits", _DIGITS),
    ]


def loss_terms(results: Sequence[Loss]) -> Facts:
    terms = [
        ("loss", "The transmission loss: incident over transmitted power, with the section between two rigid ducts."),
    ]
    if len(results) == 1:
        terms.append(("reflected, absorbed", "These are shares of the incident power. The rest is transmitted."))
    if any(result.percentiles_db for result in results):
        terms.append(("5, 50, 95 %", "Of liners made with the stated scatter, this share loses less than the figure."))
    if any(result.overall_db is not None for result in results):
        terms.append(("overall", "The fall of the incident spectrum's total sound power, with any weighting."))
    designs = [result for result in results if isinstance(result, Design)]
    if designs:
        terms.append(("best", _BEST))
    if any(design.target_db is not None for design in designs):
        terms.append(("target", "The loss that is required. It is met only if that holds beyond the numerical error."))
    if any(design.exceptional_point for design in designs):
        terms.append(("exceptional point", _POINT_DESIGN))
    is_estimated = all(result.discretisation_error is not None for result in results)
    error = _LOSS_ERROR if is_estimated else "The mesh's error was not estimated here."
    return [
        *terms,
        ("numerical error", f"{error} It does not cover the error of the material laws."),
        ("digits", _DIGITS),
    ]
