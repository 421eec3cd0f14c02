"""What a stack of layers absorbs of a plane wave."""

import numpy as np

from branchpoint.errors import InputError
from branchpoint.forms.formulas import DENSITY, OMEGA, SPEED
from branchpoint.forms.layers import StackInput, read_stack
from branchpoint.forms.materials import AirInput, duct_air
from branchpoint.liner.band import Band
from branchpoint.liner.loss import Frequencies
from branchpoint.problem.parsing import parse_real
from branchpoint.stack import MPI


def absorption(layers: StackInput, frequency: Frequencies, *, angle: float = 0, air: AirInput = None) -> np.ndarray:
    """The absorption coefficient of layers on a rigid backing, at each frequency.

    `angle` is from the normal, in degrees. The fluid layers carry sound along them, as in a `lining`.
    """
    if not 0 <= (degrees := parse_real(angle, "angle")) < 90:
        raise InputError(f"angle = {degrees:g} is out of range. Give degrees from the normal, from 0 to below 90.")
    fluid, theta = duct_air(air), np.radians(degrees)
    stack = read_stack(layers, "layers", fluid, MPI.COMM_SELF)
    values = {
        "frequency": Band.read(frequency, None).frequencies + 0j,
        "density": fluid.density,
        "sound_speed": fluid.speed,
    }
    stack.formulas.warn_of_laws(values, is_final=True)
    impedance = stack.impedance(OMEGA / SPEED * np.sin(theta)) * np.cos(theta) / DENSITY / SPEED
    found = np.broadcast_to(stack.formulas.value(impedance, values), np.shape(values["frequency"]))
    return 1 - np.abs((found - 1) / (found + 1)) ** 2
