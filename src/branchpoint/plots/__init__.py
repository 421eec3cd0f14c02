"""Pictures of a result. Each function returns a Matplotlib figure, and needs no screen.

In the examples, `duct_result` is the result of the example of `forms.lined_duct`, and `duct_loss` that of `loss`.
`duct_sweep` and `traced` are those of `sweep` and `trace`.
"""

from branchpoint.plots.decay import attenuation
from branchpoint.plots.drawing import geometry
from branchpoint.plots.liner import impedance, loss, pressure
from branchpoint.plots.maps import region, tracked
from branchpoint.plots.mode import mode_shape
from branchpoint.plots.page.writing import report
from branchpoint.plots.paths import branches, dispersion, phase_diagram
from branchpoint.plots.riemann import loci, puiseux_error, sheets
from branchpoint.plots.truncation import convergence, roots

__all__ = [
    "attenuation",
    "branches",
    "convergence",
    "dispersion",
    "geometry",
    "impedance",
    "loci",
    "loss",
    "mode_shape",
    "phase_diagram",
    "pressure",
    "puiseux_error",
    "region",
    "report",
    "roots",
    "sheets",
    "tracked",
]
