"""Special functions as polynomials.

XLA's CPU back end calls a scalar routine for sin, cos, lgamma and the remainder. These forms vectorise,
run about ten times faster, and are as accurate as the working precision.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import scipy

from jaxfields.numerics.arrays import ArrayT, Numbers, namespace
from jaxfields.numerics.cache import cached


def horner(coefficients: Sequence[Numbers], x: ArrayT) -> ArrayT:
    """``Σ coefficients[k] · x^k``."""
    total = cast(ArrayT, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def wrap_angle(theta: ArrayT) -> ArrayT:
    """``theta`` modulo π, in [−π/2, π/2)."""
    return theta - math.pi * namespace(theta).floor(theta / math.pi + 0.5)


def _taylor(x: ArrayT, first_power: int) -> ArrayT:
    terms = 7 if x.dtype == np.float32 else 11
    return horner([(-1) ** k / math.factorial(2 * k + first_power) for k in range(terms)], x * x)


def small_sin(x: ArrayT) -> ArrayT:
    """``sin x`` for |x| ≤ π/2."""
    return x * _taylor(x, 1)


def cos_sin_twice(theta: ArrayT) -> tuple[ArrayT, ArrayT]:
    """``cos 2θ`` and ``sin 2θ``."""
    theta = wrap_angle(theta)
    sin, cos = small_sin(theta), _taylor(theta, 0)
    return (cos - sin) * (cos + sin), 2 * sin * cos


def versine(x: ArrayT) -> ArrayT:
    """``1 − cos x``, without cancellation at small ``x``."""
    return 2 * small_sin(wrap_angle(x / 2)) ** 2


@cached()
def _gamma_factor_polynomial(degree: int) -> list[float]:
    def without_poles(x: np.ndarray) -> np.ndarray:
        hurst = (x + 1) / 2
        sine = np.sin(np.pi * np.minimum(hurst, 1 - hurst))
        return 2 * np.pi * hurst * (1 - hurst) / (scipy.special.gamma(2 * hurst + 1) * sine)

    series = np.polynomial.Chebyshev.interpolate(without_poles, degree).coef
    return np.polynomial.chebyshev.cheb2poly(series).tolist()


def gamma_factor(hurst: ArrayT) -> ArrayT:
    """``γ(H) = π / (H Γ(2H) sin πH)``, for which ``∫ |e^{ist} − 1|² |s|^{−2H−1} ds = γ(H) |t|^2H``."""
    degree = 11 if hurst.dtype == np.float32 else 20
    return horner(_gamma_factor_polynomial(degree), 2 * hurst - 1) / (hurst * (1 - hurst))
