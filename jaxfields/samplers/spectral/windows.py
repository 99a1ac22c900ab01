"""The smooth windows that split the spectrum. Frequencies are in radians per pixel."""

import numpy as np
import scipy

# The low window is Q(n, s²), the regularised upper incomplete gamma function. Its complement vanishes as
# s^2n, which hides the spectrum's pole from the torus.
_ORDER = 4
_REACH = 4.4  # in s, where the window has fallen to 6e-6


def low_window(radius: np.ndarray, top: float) -> np.ndarray:
    """1 at frequency 0, and about 0 from ``top`` on."""
    return scipy.special.gammaincc(_ORDER, (radius * _REACH / top) ** 2)


def middle_window(radius: np.ndarray, top: float) -> np.ndarray:
    """What the low window leaves, fading to 0 at the Nyquist frequency so that nothing aliases."""
    window = scipy.special.erfc((radius - 0.55 * np.pi) / (0.15 * np.pi)) / 2
    window[radius >= np.pi] = 0
    low = radius < 1.5 * top
    window[low] *= 1 - low_window(radius[low], top)
    return window
