"""Setting aside what is not the surface, with a sentence for each thing that was."""

import dataclasses

import numpy as np

from jaxfields.analysis.data import Data, host_data
from jaxfields.analysis.defects.background import constant_background, known_box, polynomial_background
from jaxfields.io.readers.measurement import Measurement
from jaxfields.numerics.notices import Notice


def without_surround(data: Measurement) -> Measurement:
    """With any constant background marked as missing."""
    background = constant_background(data.values) if data.values.ndim <= 3 else None
    if background is None:
        return data
    levels = " and ".join(f"{level:g}" for level in np.unique(data.values[background]))
    text = f"A constant background ({levels}, in {background.mean():.1%} of the points) was left out."
    notices = (*data.notices, Notice("background", text))
    return dataclasses.replace(data, values=np.where(background, np.nan, data.values), notices=notices)


def the_surface(measurement: Measurement, is_path: bool) -> tuple[Data[np.ndarray], tuple[Notice, ...]]:
    """The known region alone, less any polynomial that dwarfs it."""
    data = host_data(measurement)
    data = data._replace(values=data.values[known_box(data.values)])
    found = polynomial_background(data.values) if is_path else None
    if found is None:
        return data, ()
    rest = data.values - found.values
    size = float(np.nanmax(np.abs(rest)))
    text = (
        f"A smooth background, a polynomial of degree 4, makes {found.share:.0%} of the curvature at long range. "
        "It was taken away, and look-alikes do not have it."
    )
    surface = Data(rest / size, data.gain * size, data.rounding / size**2, data.spacing, data.precision / size)
    return surface, (Notice("background", text),)
