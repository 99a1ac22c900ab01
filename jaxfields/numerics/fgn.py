"""Fractional Gaussian noise: its covariance, and the eigenvalues of its circulant embedding.

An FFT of the covariance cancels badly in float32. Here the eigenvalues come from a closed form instead.
The embedding of size 2L keeps the lags up to L, so at ω = πk/L its eigenvalue is the noise's spectral
density less the transform of the lags that were dropped:

    λ(ω) = 2 sin(πH) Γ(2H+1) (1 − cos ω) Σ_m |ω + 2πm|^(−2H−1)  −  (−1)^k T(ω),
    T(ω) = ∫₀^∞ e^(−Lt) (cosh t − 1) t^(−2H−1) sinh t / (cosh t − cos ω) dt / Γ(−2H).

T follows from writing the covariance as a mixture of exponentials, and summing each geometric series. The
aliases and T are smooth, so the host fits them with polynomials, and an eigenvalue costs one exponential.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from numpy.polynomial import chebyshev

from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, Numbers, along_rows, as_float, float_dtype, matmul, take_rows
from jaxfields.numerics.cache import cached
from jaxfields.numerics.fourier import fast_even_size, torus_field
from jaxfields.numerics.special import cos_sin_twice, horner, small_sin
from jaxfields.numerics.tracing import numpy_promotion
from jaxfields.numerics.white_noise import Noise

_LEAST_SIZE = 16  # the polynomial for T is fitted for L from 8 on
_HURST_TERMS = 24  # enough for float64
# T is a polynomial in 1 / (L² (1 − cos ω) + shift). From frequency 1 on, the denominator is above the floor.
_SHIFT, _FLOOR = 10.0, 14.8


def embedding_size(steps: int) -> int:
    """The FFT size that gives ``steps`` exact increments."""
    return fast_even_size(max(2 * steps, _LEAST_SIZE))


def covariance(hurst: Array, lags: jax.Array) -> jax.Array:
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


@cached()
def _alias_table(single: bool) -> np.ndarray:
    """The aliases, with their poles taken out."""

    def aliases(hurst: np.ndarray, x: np.ndarray) -> np.ndarray:
        s, cycles = 2 * hurst + 1, np.sqrt((x + 1) / 8)
        return hurst * (scipy.special.zeta(s, 1 + cycles) + scipy.special.zeta(s, 1 - cycles))

    return _polynomial_table(aliases, 7 if single else 13)


@cached()
def _dropped_table(half: int, single: bool) -> np.ndarray:
    """The dropped lags, with their poles and their powers of L taken out."""

    def dropped(hurst: np.ndarray, x: np.ndarray) -> np.ndarray:
        step = 0.25
        scaled = np.exp(np.arange(-32, 4, step))  # L·t
        pole = 2 * (half * np.sinh(scaled / half / 2)) ** 2
        measure = step * np.exp(-scaled) * pole * half * np.sinh(scaled / half) * scaled ** (-2 * hurst)
        return np.cos(np.pi * hurst) / np.pi * measure @ (1 / (1 + np.outer(pole - _SHIFT, x + 1) / (2 * _FLOOR)))

    return _polynomial_table(dropped, 11 if single else 20)


class _Frequencies(NamedTuple):
    log_cycles: jax.Array  # of ω / 2π
    square: jax.Array  # the variable of the aliases' polynomial
    pole: jax.Array  # that of T's
    weight: jax.Array  # of T's polynomial


class FrequencyRows(NamedTuple):
    """All that the amplitudes need but H, on rows of frequencies ``ω = πk/L``. Each row has its own L."""

    sizes: jax.Array  # (rows, 1): 2L
    kinds: jax.Array  # (rows,): which table of T serves that size
    frequencies: tuple[_Frequencies, ...]
    dropped: jax.Array  # (terms in H, kinds, terms in the pole)

    @classmethod
    def at(cls, indices: Sequence[jax.Array], sizes: np.ndarray) -> "FrequencyRows":
        """For some arrays ``(rows, n)`` of k, in which 1 stands in for 0."""
        size = as_float(sizes[:, None])

        def frequencies(index: jax.Array) -> _Frequencies:
            cycles = as_float(jnp.maximum(index, 1)) / size
            versine = 2 * small_sin(math.pi * cycles) ** 2
            inverse = 1 / (versine * (size / 2) ** 2 + _SHIFT)
            weight = as_float(1 - 2 * (index & 1)) * inverse / versine
            return _Frequencies(jnp.log(cycles), 8 * cycles**2 - 1, 2 * _FLOOR * inverse - 1, weight)

        halves, kinds = np.unique(sizes // 2, return_inverse=True)
        dropped = np.stack([_dropped_table(half, float_dtype() == np.float32) for half in halves.tolist()], axis=1)
        return cls(size, jnp.asarray(kinds), tuple(map(frequencies, indices)), as_float(dropped))

    def on_rows(self, rows: jax.Array) -> "FrequencyRows":
        return FrequencyRows._make([*jax.tree.map(lambda table: take_rows(table, rows), self[:-1]), self.dropped])


def slope_deviation(hurst: jax.Array, half: Numbers) -> jax.Array:
    """``√(λ₀ / 2L)``, where ``λ₀ = ((L + 1)^2H − (L − 1)^2H) / 2``. A path's random slope stands for frequency 0."""
    rise = jnp.expm1(2 * hurst * jnp.log1p(1 / half)) - jnp.expm1(2 * hurst * jnp.log1p(-1 / half))
    return jnp.sqrt(rise * jnp.exp((2 * hurst - 1) * jnp.log(half)) / 4)


def _wave_amplitudes(hurst: jax.Array, spectrum: FrequencyRows) -> tuple[jax.Array, ...]:
    hurst, size, aliases = hurst[:, None], spectrum.sizes, _alias_table(float_dtype() == np.float32)
    basis = cos_sin_twice(jnp.arccos(2 * hurst - 1) * as_float(np.arange(_HURST_TERMS) / 2))[0]
    # Not `minimum`, whose slope at a tie is 0: the second derivative would be wrong at H = ½.
    sine = small_sin(math.pi * jnp.where(hurst < 0.5, hurst, 1 - hurst))
    level = jnp.exp(jax.lax.lgamma(2 * hurst + 1)) * sine / size
    density = level * jnp.exp(-(2 * hurst + 1) * math.log(2 * math.pi))
    growth = jnp.exp((2 * hurst - 1) * jnp.log(size / 2))
    by_kind = jnp.tensordot(basis, spectrum.dropped, 1, precision="highest")
    dropped = jnp.take_along_axis(by_kind, spectrum.kinds[:, None, None], 1, mode="promise_in_bounds")[:, 0]
    # One array, or XLA would find each coefficient again at every frequency.
    terms = [-2 * hurst - 1, density, density / hurst * matmul(basis, aliases), level * growth * dropped]
    exponent, density, *columns = jnp.unstack(jnp.concatenate(terms, axis=1)[..., None], axis=1)
    split = aliases.shape[1]

    def amplitudes(at: _Frequencies) -> jax.Array:
        power = density * jnp.exp(exponent * at.log_cycles) + horner(columns[:split], at.square)
        return jnp.sqrt(power + at.weight * horner(columns[split:], at.pole))

    return tuple(map(amplitudes, spectrum.frequencies))


@jax.custom_jvp
def wave_amplitudes(hurst: jax.Array, spectrum: FrequencyRows) -> tuple[jax.Array, ...]:
    """``√(λ / 2L) / |e^{iω} − 1|``, which sums the noise with no ``cumsum``, for one Hurst index on each row."""
    return _wave_amplitudes(hurst, spectrum)


@wave_amplitudes.defjvp
@numpy_promotion()
def _wave_amplitudes_jvp(
    primals: tuple[jax.Array, FrequencyRows], tangents: tuple[jax.Array, FrequencyRows]
) -> tuple[tuple[jax.Array, ...], tuple[jax.Array, ...]]:
    # A row depends on one number, so its backward pass can be one sum, not one for each coefficient.
    hurst, spectrum = primals
    amplitudes, slopes = jax.jvp(lambda h: _wave_amplitudes(h, spectrum), (hurst,), (jnp.ones_like(hurst),))
    return amplitudes, tuple(slope * along_rows(tangents[0], slope.shape[1]) for slope in slopes)


def path_amplitudes(hurst: jax.Array, size: int) -> jax.Array:
    """Amplitudes ``(len(hurst), size // 2 + 1)`` for `path`: the slope's deviation, and then the waves'."""
    index = jnp.arange(size // 2 + 1)[None]
    (waves,) = wave_amplitudes(hurst, FrequencyRows.at([index], np.full(len(hurst), size)))
    return jnp.where(index == 0, slope_deviation(hurst, size // 2)[:, None], waves)


def path(amplitudes: jax.Array, noise: Noise) -> jax.Array:
    """A fractional Brownian path of the amplitudes' length, up to a constant, from as many noise pairs."""
    length = len(amplitudes)
    periodic = torus_field(amplitudes, noise, 0, (2 * (length - 1),))[:length]
    steps = as_float(jnp.arange(length))
    # The zero frequency's real part adds a small constant; its imaginary part is free to give the slope.
    # Its amplitude is not read by a slice, whose transpose would stop the backward pass from vectorising.
    return periodic + matmul(amplitudes, as_float(steps == 0)) * noise.slopes(noise.pairs(0, ()).imag, 0) * steps


def noise_amplitudes(hurst: jax.Array, size: int) -> jax.Array:
    """``√(λ / size)``, with which `torus_field` draws the noise itself."""
    index = jnp.arange(size // 2 + 1)
    return path_amplitudes(hurst, size) * jnp.where(index == 0, 1, 2 * small_sin(as_float(index) * (math.pi / size)))
