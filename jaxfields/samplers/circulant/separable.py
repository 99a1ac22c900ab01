"""A periodic embedding of the variogram ``(Σ_k w_k |x_k|^2a_k)^H``, and its spectrum without cancellation.

As in Stein's method, the variogram is kept on a window and continued beyond it, and a random slope takes what
is not periodic. Here each power ``|x|^2a`` is continued on its own, to a function ψ that is flat at half the
torus. That keeps the terms of

    s^H = H / Γ(1−H) ∫₀^∞ (1 − e^(−ts)) t^(−1−H) dt,    s = Σ_k w_k ψ_k(x_k),

separable, so the spectrum is a matrix product of 1-D spectra, which second differences give accurately even in
float32. The trapezoid rule in log t is exact to rounding. The code runs on NumPy and JAX arrays alike.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jaxfields.numerics.arrays import Array, float_dtype, namespace
from jaxfields.numerics.serialisation import serialisable
from jaxfields.samplers.circulant import validity


@serialisable
class Circle(NamedTuple):
    """One axis of the torus: lags up to ``window`` are exact, and the period is ``2 · half``."""

    window: int
    half: int


class Differences(NamedTuple):
    """A function at lags 0 to half, with ``f(x ± 1) = value + even ± odd``."""

    value: Array
    even: Array
    odd: Array


class Spectrum(NamedTuple):
    """In units of ``exp(log_unit)``, ``v(x) = Σ_ω variances(|ω|) (1 − cos ω·x) + Σ_k slopes_k x_k²``."""

    variances: Array
    slopes: Array
    log_unit: Array
    defect: Array


def _exponential_differences(even: Array, odd: Array) -> tuple[Array, Array]:
    """The even and odd parts of ``exp(even ± odd) − 1``, for small arguments."""
    xp = namespace(even)
    growth, rise = xp.expm1(even), xp.expm1(odd)
    cosh = rise * rise / (2 + 2 * rise)  # less 1
    return growth + (1 + growth) * cosh, (1 + growth) * (rise - cosh)


def _power_law(exponent: Array, half: int) -> Differences:
    xp = namespace(exponent)
    lags = xp.arange(half + 1, dtype=exponent.dtype)
    # Rounding matters most where the exponent is near 2, and there this exponential has a small argument.
    value = lags * lags * xp.exp((exponent - 2) * xp.log(xp.maximum(lags, 1)))
    step = 1 / xp.maximum(lags, 2)
    even, odd = _exponential_differences(exponent / 2 * xp.log1p(-step * step), exponent * xp.arctanh(step))
    first = xp.where(lags == 0, 0, 2 ** (exponent - 1))
    even = xp.where(lags < 2, first + 1 - 2 * lags, value * even)
    return Differences(value, even, xp.where(lags < 2, first, value * odd))


def _bend(circle: Circle) -> Differences:
    """A smooth function that is 0 on the window and has slope 1 at half the torus."""
    beyond = np.maximum(np.arange(circle.half + 1) - circle.window, 0) / (circle.half - circle.window)
    even = np.sin(np.pi / 2 * beyond) ** 2
    odd = 2 * np.cumsum(even) - even
    return Differences(*(part / odd[-1] for part in (np.cumsum(odd - even), even, odd)))


def _continued(power: Differences, circle: Circle) -> Differences:
    bends = (power.odd[-1] * namespace(power).asarray(part, power.odd.dtype) for part in _bend(circle))
    return Differences(*(part - bend for part, bend in zip(power, bends, strict=True)))


def _second_differences(rates: Array, power: Differences) -> tuple[Array, Array]:
    """``exp(−rate · power)`` and minus its second differences, a row for each rate."""
    xp = namespace(rates)
    value, even, odd = (-rates[:, None] * part[None] for part in power)
    terms = xp.exp(value)
    gentle = xp.abs(even) + xp.abs(odd) < 1
    small, _ = _exponential_differences(xp.where(gentle, even, 0), xp.where(gentle, odd, 0))
    padded = xp.concatenate([terms[:, 1:2], terms, terms[:, -2:-1]], axis=1)
    return terms, xp.where(gentle, -2 * terms * small, 2 * terms - padded[:, 2:] - padded[:, :-2])


def _cosine_transform(rows: Array) -> Array:
    xp = namespace(rows)
    return xp.fft.rfft(xp.concatenate([rows, rows[..., -2:0:-1]], axis=-1)).real / (2 * rows.shape[-1] - 2)


def _axis_spectra(rates: Array, exponent: Array, circle: Circle) -> tuple[Array, Array]:
    """Each term's spectrum along one axis, and what the continuation took from its second differences."""
    xp, size = namespace(rates), 2 * circle.half
    power = _power_law(exponent, circle.half)
    bent = _continued(power, circle)
    terms, curvatures = _second_differences(rates, bent)
    heights = terms * -xp.expm1(-rates[:, None] * xp.maximum(bent.value[-1] - bent.value, 0)[None])
    direct, differenced = _cosine_transform(xp.stack([heights, curvatures]))
    # An FFT's error is in proportion to its input's norm, so each frequency takes the route with less.
    norms = [xp.abs(rows).max(axis=1, keepdims=True) for rows in (heights, curvatures)]
    symbol = validity.symbol(size, rates)[None]
    spectra = xp.where(norms[0] * symbol < norms[1], direct, differenced / xp.where(symbol == 0, 1, symbol))
    means = (terms * validity.multiplicity(size, rates)[None]).sum(axis=1, keepdims=True) / size
    taken = _second_differences(rates, power)[1] - curvatures
    return xp.where(symbol == 0, means, spectra), xp.where(xp.arange(circle.half + 1)[None] > circle.window, taken, 0)


def _mixture(power: Array, log_range: Array) -> tuple[Array, Array, Array]:
    """``log t``, weights and relative error of ``s^H ≈ Σ weights (1 − e^(−ts))``, for −log_range ≤ log s ≤ 0."""
    xp = namespace(power)
    count, first = (80, -17.0) if float_dtype() == np.float32 else (256, -36.0)
    step = (log_range + math.log(-first) - first) / (count - 1)
    index = xp.arange(count, dtype=power.dtype)
    log_rates, rest = first + step * index, 1 - power
    # The two ends stand for all the nodes beyond them: linear terms, and white noise.
    linear = xp.where(rest > 0, rest / -xp.expm1(-step * xp.where(rest > 0, rest, 1)), (1 + step * rest / 2) / step)
    shares = xp.where(index == 0, linear, xp.where(index == count - 1, rest / -xp.expm1(-step * power), rest))
    log_gamma = scipy.special.gammaln if xp is np else jax.lax.lgamma
    weights = step * power * shares * xp.exp(-power * log_rates - log_gamma(1 + rest))
    return log_rates, weights, xp.exp(-(math.pi**2) / step)


def is_clearly_valid(log_weights: Array, exponents: Array, power: Array, circles: Sequence[Circle]) -> bool:
    """A quick test: if each ψ is a variogram on its circle, then a power of their sum is one too (Schoenberg)."""
    log_range = (log_weights + exponents * np.log([circle.half for circle in circles])).max() - log_weights.min()
    return validity.is_exact(_mixture(power, log_range)[2]) and all(
        _cosine_transform(_continued(_power_law(exponent, circle.half), circle).even)[1:].min() > 0
        for exponent, circle in zip(exponents, circles, strict=True)
    )


def spectrum(
    log_weights: Array, exponents: Array, power: Array, circles: Sequence[Circle], steps: Sequence[int]
) -> Spectrum:
    """The embedding of ``(Σ_k w_k |x_k|^exponents_k)^power``, with its defect at lags up to ``steps``."""
    xp, ndim = namespace(log_weights, exponents, power), len(circles)
    einsum = functools.partial(xp.einsum, **({"optimize": True} if xp is np else {"precision": "highest"}))
    log_top = (log_weights + exponents * np.log([circle.half for circle in circles]).astype(power.dtype)).max()
    log_weights = log_weights - log_top
    log_rates, weights, error = _mixture(power, -log_weights.min())
    axes = [_axis_spectra(xp.exp(log_rates + log_weights[k]), exponents[k], circles[k]) for k in range(ndim)]

    letters = "ijk"[:ndim]
    curved = xp.where(xp.arange(len(weights)) == 0, 0, weights)  # the linear term lies on the axes alone
    first, *others = (spectra for spectra, _ in axes)
    variances = einsum(f"{',t'.join(['it', *letters[1:]])}->{letters}", (curved[:, None] * first).T, *others)
    moving = [validity.along(xp.arange(circle.half + 1) > 0, k, ndim) for k, circle in enumerate(circles)]
    slopes = []
    for k, (spectra, taken) in enumerate(axes):
        # What varies along one axis alone is a 1-D process, and needs a slope but no continuation.
        shares = math.prod((other[:, 0] for j, (other, _) in enumerate(axes) if j != k), start=weights)
        restored = _cosine_transform(einsum("t,tx->x", shares, taken))
        symbol = validity.symbol(2 * circles[k].half, restored)
        line = einsum("t,tx->x", shares, spectra) + restored / xp.where(symbol == 0, 1, symbol)
        elsewhere = functools.reduce(xp.logical_or, moving[:k] + moving[k + 1 :], False)
        variances = xp.where(elsewhere, variances, validity.along(xp.where(symbol == 0, 0, line), k, ndim))
        slopes.append(restored[0] / 2)

    negative = xp.maximum(-variances, 0)
    for k, circle in enumerate(circles):
        negative = negative * validity.along(validity.multiplicity(2 * circle.half, negative), k, ndim)
    log_lags = np.log([(1, step) for step in steps]).astype(power.dtype)
    ends = xp.exp(power * (log_weights[:, None] + exponents[:, None] * log_lags))
    tilts = [-slopes[k] * float(steps[k]) ** 2 / ends[k][1] for k in range(ndim)]
    defect = xp.max(xp.stack([validity.defect(negative, steps, ends), error, *tilts]))
    return Spectrum(variances, xp.stack(slopes), power * log_top, defect)
