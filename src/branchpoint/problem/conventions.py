"""Spots inputs that look as if written for time as exp(+iωt)."""

from collections.abc import Mapping

from branchpoint.errors import warn
from branchpoint.problem.spectrum import FlowGuide, Spectrum, Waveguide


def warn_of_convention(values: Mapping[str, complex], spectrum: Spectrum) -> None:
    """With exp(−iωt), losses make Im ρ positive and Im K negative; and without flow the best wall is a spring."""
    if not isinstance(spectrum, Waveguide):
        return
    for name, value in values.items():
        if name.endswith("porous_density") and value.imag < 0 or name.endswith("bulk_modulus") and value.imag > 0:
            meaning = "describes a material with gain"
        elif name.endswith("impedance") and value.imag < 0 < value.real and not isinstance(spectrum, FlowGuide):
            meaning = "is a mass-like wall, while the best impedances have a positive imaginary part"
        else:
            continue
        warn(
            f"{name} = {value:.6g} {meaning}, in this program's time convention exp(-iωt). "
            "If the value comes from a source that uses exp(+iωt), conjugate it."
        )
