"""Fractional Gaussian noise: its covariance, and the eigenvalues of its circulant embedding.

An FFT of the covariance cancels badly in float32. Here the eigenvalues come from a closed form instead.
The embedding of size 2L keeps the lags up to L, so at ω = πk/L its eigenvalue is the noise's spectral
density less the transform of the lags that were dropped:

    λ(ω) = 2 sin(πH) Γ(2H+1) (1 − cos ω) Σ_m |ω + 2πm|^(−2H−1)  −  (−1)^k T(ω),
    T(ω) = ∫₀^∞ e^(−Lt) (cosh t − 1) t^(−2H−1) sinh t / (cosh t − cos ω) dt / Γ(−2H).

T follows from writing the covariance as a mixture of exponentials, and summing each geometric series. The
aliases and T are smooth, so the host fits them with polynomials, and an eigenvalue costs one exponential.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev

from jaxfields.numerics import safe
from jaxfields.numerics.arrays import AnyArray, as_float, float_dtype, matmul
from jaxfields.numerics.fourier import fast_even_size, torus_field
from jaxfields.numerics.special import horner, small_sin
from jaxfields.numerics.white_noise import Noise

_LEAST_SIZE = 16  # the polynomial for T is fitted for L from 8 on
_HURST_TERMS = 24  # enough for float64
# T is a polynomial in 1 / (L² (1 − cos ω) + shift). From frequency 1 on, the denominator is above the floor.
_SHIFT, _FLOOR = 10.0, 14.8


def embedding_size(steps: int) -> int:
    """The FFT size that gives ``steps`` exact increments."""
    return fast_even_size(max(2 * steps, _LEAST_SIZE))


def covariance(hurst: AnyArray, lags: jax.Array) -> jax.Array:
    """``½ (|k+1|^2H − 2|k|^2H + |k−1|^2H)``, by its binomial series where that form cancels."""
    a, lags = 2 * hurst, jnp.abs(lags)
    near = (safe.power(lags + 1, a) + safe.power(lags - 1, a)) / 2 - safe.power(lags, a)
    binomials = [a * (a - 1) / 2]
    for n in range(2, 24, 2):
        binomials.append(binomials[-1] * (a - n) * (a - n - 1) / ((n + 1) * (n + 2)))
    far_lags = jnp.maximum(lags, 4)
    return jnp.where(lags < 4, near, safe.power(far_lags, a - 2) * horner(binomials, far_lags**-2))


def _polynomial_table(function: Callable[[np.ndarray, np.ndarray], np.ndarray], terms: int) -> np.ndarray:
    """``table[m, n]``, such that ``function(H, x) ≈ Σ table[m, n] T_m(2H − 1) x^n`` for x in [−1, 1]."""
    y, x = chebyshev.chebpts1(_HURST_TERMS), chebyshev.chebpts1(terms)
    in_x = np.linalg.solve(np.vander(x, increasing=True), function((y[:, None] + 1) / 2, x).T)
    return chebyshev.chebfit(y, in_x.T, _HURST_TERMS - 1)


@functools.cache
def _tables(half: int, single: bool) -> tuple[np.ndarray, np.ndarray]:
    """The aliases and the dropped lags, each with its poles and its powers of L taken out."""

    def aliases(hurst: np.ndarray, x: np.ndarray) -> np.ndarray:
        s, cycles = 2 * hurst + 1, np.sqrt((x + 1) / 8)
        return hurst * (scipy.special.zeta(s, 1 + cycles) + scipy.special.zeta(s, 1 - cycles))

    def dropped(hurst: np.ndarray, x: np.ndarray) -> np.ndarray:
        step = 0.25
        scaled = np.exp(np.arange(-32, 4, step))  # L·t
        pole = 2 * (half * np.sinh(scaled / half / 2)) ** 2
        measure = step * np.exp(-scaled) * pole * half * np.sinh(scaled / half) * scaled ** (-2 * hurst)
        return np.cos(np.pi * hurst) / np.pi * measure @ (1 / (1 + np.outer(pole - _SHIFT, x + 1) / (2 * _FLOOR)))

    return _polynomial_table(aliases, 7 if single else 13), _polynomial_table(dropped, 11 if single else 20)


def _frequencies(half: int) -> tuple[jax.Array, jax.Array]:
    """``ω / 2π`` and ``1 − cos ω`` as rows. Frequency 0 has a form of its own; 1 stands in for it."""
    cycles = as_float(jnp.maximum(jnp.arange(half + 1), 1))[None] / (2 * half)
    return cycles, 2 * small_sin(math.pi * cycles) ** 2


def _spectrum_terms(hurst: jax.Array, size: int) -> jax.Array:
    """A row of coefficients for each Hurst index, from which `_path_amplitudes` gives every frequency."""
    half, hurst = size // 2, hurst[:, None]
    aliases, dropped = _tables(half, float_dtype() == np.float32)
    basis = jnp.cos(jnp.arccos(2 * hurst - 1) * as_float(np.arange(_HURST_TERMS))[None])
    # Not `minimum`, whose slope at a tie is 0: the second derivative would be wrong at H = ½.
    sine = small_sin(math.pi * jnp.where(hurst < 0.5, hurst, 1 - hurst))
    level = jnp.exp(jax.lax.lgamma(2 * hurst + 1)) * sine / size
    density = level * jnp.exp(-(2 * hurst + 1) * math.log(2 * math.pi))
    growth = jnp.exp((2 * hurst - 1) * math.log(half))
    # λ₀ = ((L + 1)^2H − (L − 1)^2H) / 2
    rise = jnp.expm1(2 * hurst * math.log1p(1 / half)) - jnp.expm1(2 * hurst * math.log1p(-1 / half))
    polynomials = density / hurst * matmul(basis, aliases), level * growth * matmul(basis, dropped)
    return jnp.concatenate([hurst, density, rise * growth / 4, *polynomials], axis=1)


def _path_amplitudes(hurst: jax.Array, size: int) -> jax.Array:
    terms = _spectrum_terms(hurst, size)
    half = size // 2
    hurst, density, slope, *polynomials = jnp.split(terms, terms.shape[1], axis=1)
    split = _tables(half, float_dtype() == np.float32)[0].shape[1]
    cycles, versine = _frequencies(half)
    index = jnp.arange(half + 1)[None]
    inverse = 1 / (versine * float(half) ** 2 + _SHIFT)
    dropped = as_float(1 - 2 * (index & 1)) * inverse / versine * horner(polynomials[split:], 2 * _FLOOR * inverse - 1)
    power = density * jnp.exp(-(2 * hurst + 1) * jnp.log(cycles)) + horner(polynomials[:split], 8 * cycles**2 - 1)
    return jnp.sqrt(jnp.where(index == 0, slope, power + dropped))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def path_amplitudes(hurst: jax.Array, size: int) -> jax.Array:
    """Amplitudes ``(len(hurst), size // 2 + 1)`` for `paths`.

    Entry k ≥ 1 is ``√(λ_k / size) / |e^{iω} − 1|``, which sums the noise with no ``cumsum``.
    Entry 0 is ``√(λ_0 / size)``: the standard deviation of the path's slope.
    """
    return _path_amplitudes(hurst, size)


@path_amplitudes.defjvp
def _path_amplitudes_jvp(
    size: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    # A row depends on one number, so its backward pass can be one sum, not one for each coefficient.
    amplitudes, slopes = jax.jvp(lambda h: _path_amplitudes(h, size), primals, (jnp.ones_like(primals[0]),))
    return amplitudes, slopes * tangents[0][:, None]


def paths(amplitudes: jax.Array, noise: Noise, start: ArrayLike, numbers: ArrayLike = 0) -> jax.Array:
    """Fractional Brownian paths of the amplitudes' shape, each up to a constant, from as many noise pairs.

    ``numbers`` tells the paths apart for `Noise.slopes`.
    """
    count, length = amplitudes.shape
    periodic = torus_field(amplitudes, noise, start, (2 * (length - 1),))[:, :length]
    # The zero frequency's real part adds a small constant; its imaginary part is free to give the slope.
    first = noise.at(jnp.asarray(start, np.uint32) + length * jnp.arange(count, dtype=np.uint32)[:, None])[:, 0]
    steps = as_float(jnp.arange(length))
    # Not a slice, whose transpose would stop the backward pass from vectorising.
    slopes = matmul(amplitudes, as_float(steps == 0)) * noise.slopes(first.imag, numbers)
    return periodic + slopes[:, None] * steps[None]


def noise_amplitudes(hurst: jax.Array, size: int) -> jax.Array:
    """``√(λ / size)``, with which `torus_field` draws the noise itself."""
    return path_amplitudes(hurst, size) * jnp.sqrt(2 * _frequencies(size // 2)[1]).at[:, 0].set(1)
