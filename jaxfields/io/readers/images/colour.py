"""From channels of colour and transparency to one value a pixel."""

import numpy as np
from numpy.typing import NDArray

from jaxfields.numerics.notices import Notice

from ..measurement import Floats, as_floats, holes

_BT709_WEIGHTS = (0.2126, 0.7152, 0.0722)

LOSSY_NOTICE = Notice("lossy", "Lossy compression has altered the finest scales, which biases estimates of roughness.")
INVERTED_NOTICE = Notice("inverted", "Viewers show this image's low values as white; the values were not inverted.")
_COLOUR_NOTICE = Notice("colour", "Colour was converted to luminance, which is not the height in a false-colour map.")


def flatten(pixels: NDArray) -> tuple[Floats, list[Notice]]:
    """Grey, grey-alpha, RGB or RGBA pixels (..., channels) as values (...), with notices."""
    channels, notices = pixels.shape[-1], []
    colours = pixels[..., : 3 if channels >= 3 else 1]
    if channels < 3 or (colours == colours[..., :1]).all():
        values = as_floats(colours[..., 0])
    else:
        values = np.zeros(pixels.shape[:-1])
        for channel, weight in enumerate(_BT709_WEIGHTS):
            values += weight * as_floats(colours[..., channel])
        notices.append(_COLOUR_NOTICE)
    if channels in (2, 4) and (transparent := pixels[..., -1] == 0).any():
        values[transparent] = np.nan
        notices.append(holes("Transparent pixels", transparent))
    return values, notices
