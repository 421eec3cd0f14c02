"""The transfer impedance of a perforated sheet, between the fluids that it touches."""

import math
from dataclasses import dataclass

from branchpoint.acoustics.air import Air
from branchpoint.acoustics.gas import viscosity_of, viscous_ranges
from branchpoint.acoustics.parameters import (
    DENSITY,
    FREQUENCY,
    OMEGA,
    SPEED,
    Formulas,
    as_parameters,
    in_metres,
)
from branchpoint.problem.expression import ONE, ZERO, Expression, combine, name, sqrt
from branchpoint.problem.ranges import Range, Severity
from branchpoint.series.curve import Curve

# A grazing flow adds this times ρc|M|/φ to the resistance, as in Guess's model.
_GRAZING = 0.3
# Fok's function, by rising powers of √φ.
_FOK = (1, -1.40925, 0, 0.33818, 0, 0.06793, -0.02287, 0.03015, -0.01641)
# Maa's law is for micro-perforates with few holes. Its weight beside Fok's is 1 up to 5 % of open area and holes of
# 1 mm, and falls smoothly to 0 at twice either.
_FEW_HOLES = Curve((0.0, 0.05, 0.1, 1.0), (1, 1, 0, 0), slopes=(0, 0, 0, 0))
_SMALL_HOLES = Curve((0.0, 1e-3, 2e-3, 1.0), (1, 1, 0, 0), slopes=(0, 0, 0, 0))
# The holes' pitch and the sheet's thickness, in wavelengths, up to which the sheet acts as one lumped impedance.
_WIDEST_PITCH = 0.5
_THICKEST = 0.08
_THICKEST_IN_METRES = 0.05


@dataclass(frozen=True)
class Neighbour:
    """What one face of the sheet touches: a `porous` material, or else the gas. A layer has a `thickness`."""

    density: Expression = DENSITY
    thickness: Expression | None = None
    porous: bool = False


def perforate(
    inputs: dict[str, float],
    interaction: bool | None,
    prefix: str,
    label: str,
    air: Air,
    neighbours: tuple[Neighbour, Neighbour],
    mach: Expression | None,
) -> Formulas:
    """Return the sheet's inputs, and its impedance Z = (R − iωm)/φ as the parameter `<prefix>impedance`.

    With the thickness t, the hole diameter d, the open area φ and x = (d/2)√(ωρ/η), Maa's law (1998) is

        R = (32η/d²) [t √(1 + x²/32) + √2 xd/32],    m = ρt [1 + (9 + x²/2)^(−1/2)] + 0.85 ρd.

    Its end mass 0.85 ρd is that of a lone hole in the gas. In general it is 0.425 d F(√φ)(ρ₁ + ρ₂), where Fok's F
    allows for the holes' interaction, and ρ₁ and ρ₂ are the densities of the `neighbours`. A porous one's is complex,
    and so adds resistance too. `mach` is that of a flow past the sheet.
    """
    t = name(f"{prefix}thickness")
    d = name(f"{prefix}hole_diameter")
    porosity = name(f"{prefix}porosity")

    viscosity = viscosity_of(air)
    x = d / 2 * sqrt(OMEGA * DENSITY / viscosity)
    resistance = 32 * viscosity / d**2 * (t * sqrt(1 + x**2 / 32) + 2**0.5 / 32 * x * d)
    if mach is not None:
        inputs.setdefault("grazing", _GRAZING)
        resistance += name(f"{prefix}grazing") * DENSITY * SPEED * sqrt(mach**2)
    end_factor = _end_factor(d, porosity, neighbours, interaction)
    mass = DENSITY * (t + t / sqrt(9 + x**2 / 2) + 0.85 * d * end_factor)

    return as_parameters(inputs, prefix) | Formulas(
        defaults={f"{prefix}impedance": (resistance - 1j * OMEGA * mass) / porosity},
        ranges=(*_ranges(prefix, neighbours), *viscous_ranges(air)),
        losses=(name(f"{prefix}impedance"),),
        corrections=(end_factor,),
    )


def resistance_per_velocity(density: Expression, porosity: Expression) -> Expression:
    """Return what loud sound adds to a sheet's resistance, for each m/s of rms velocity at its face (Guess 1975)."""
    return density * (1 - porosity**2) / porosity**2


def _end_factor(
    diameter: Expression, porosity: Expression, neighbours: tuple[Neighbour, Neighbour], interaction: bool | None
) -> Expression:
    """The end mass over Maa's. `interaction` says whether to apply Fok's function; None leaves it to Maa's range."""
    root = sqrt(porosity)
    fok = ZERO
    for coefficient in reversed(_FOK):
        fok = fok * root + coefficient
    if interaction is False:
        fok = ONE
    if any(each.porous for each in neighbours):
        front, back = neighbours
        return fok * (front.density + back.density) / (2 * DENSITY)
    if interaction is not None:
        return fok
    maas_weight = combine(_FEW_HOLES, porosity) * combine(_SMALL_HOLES, diameter)
    return 1 + (1 - maas_weight) * (fok - 1)


def _ranges(prefix: str, neighbours: tuple[Neighbour, Neighbour]) -> list[Range]:
    thickness = name(f"{prefix}thickness")
    diameter = name(f"{prefix}hole_diameter")
    porosity = name(f"{prefix}porosity")
    sheet = f"the perforate '{prefix[:-1]}'"
    per_wavelength = FREQUENCY / SPEED
    pitch = diameter * sqrt(math.pi / 4 / porosity)
    limits = [
        (
            porosity,
            math.pi / 4,
            f"{prefix}porosity = {{}} is more than round holes can give, so the law of {sheet} is extrapolated.",
        ),
        (
            pitch * per_wavelength,
            _WIDEST_PITCH,
            f"The holes of {sheet} stand {{}} wavelengths apart, and its law holds up to {_WIDEST_PITCH:g}. Use "
            "smaller holes, or more of them.",
        ),
        (
            thickness * per_wavelength,
            _THICKEST,
            f"The holes of {sheet} are {{}} wavelengths long, and its law holds up to {_THICKEST:g}. Use a thinner "
            "sheet.",
        ),
    ]
    for each in neighbours:
        if each.thickness is not None:
            complaint = (
                f"The holes of {sheet} are {{}} times as wide as the layer beside it is thick. Its law takes the flow "
                "from each hole to spread within that layer, so it is extrapolated."
            )
            limits.append((diameter / each.thickness, 1, complaint))
    ranges = [Range(formula, -math.inf, most, complaint, Severity.DOUBTFUL) for formula, most, complaint in limits]
    return [*ranges, in_metres(thickness, f"{prefix}thickness", _THICKEST_IN_METRES)]
