"""Scattering covariances (Cheng, Morel, Allys, Ménard and Mallat, 2024) of a profile or an image on a torus.

A subband is the field seen through a one-sided wavelet, and its envelope is its modulus. Octave j is centred on a
wavelength of 4·2ʲ steps, and is worked out on a torus 2ʲ times smaller, so all the octaves cost little more than one.
Any change here to what is measured needs a new version of `Scattering`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import as_float, float_dtype
from jaxfields.numerics.fourier import fast_even_size

ANGLES = {1: 1, 2: 4}  # by dimension
_DEPTH = 3  # how many finer octaves' envelopes are compared in a subband


def covariance_count(octave: int, ndim: int) -> int:
    """The length of an octave's vector in `scattering`."""
    angles = ANGLES[ndim]
    return angles * (angles + 3) // 2 + angles * ((1 + angles * min(octave, _DEPTH)) ** 2 - 1)


def _axes(torus: tuple[int, ...], part: tuple[int, ...]) -> list[np.ndarray]:
    cycles = [*(np.fft.fftfreq(size, 1 / size) for size in part[:-1]), np.arange(part[-1] // 2 + 1)]
    return [2 * np.pi * along / size for along, size in zip(cycles, torus, strict=True)]


def frequencies(torus: tuple[int, ...], part: tuple[int, ...] | None = None) -> list[jax.Array]:
    """Those of ``rfftn``, in radians per step, as an open mesh; or the lowest of them, which fit a smaller torus."""
    axes = [as_float(along) for along in _axes(torus, part or torus)]
    # The barrier stops XLA from working out whole lattices while it compiles.
    return jnp.meshgrid(*jax.lax.optimization_barrier(axes), indexing="ij", sparse=True)


def _reduced(torus: tuple[int, ...], octave: int) -> tuple[int, ...]:
    return tuple(min(size, fast_even_size(size / 2**octave)) for size in torus)


def wavelets(torus: tuple[int, ...], octaves: int) -> list[jax.Array]:
    """For each octave, the odd parts ``(angles, ...)`` of its wavelets' transforms. The even parts are their sizes."""
    found = []
    for octave in range(octaves):
        axes = np.meshgrid(*_axes(torus, _reduced(torus, octave)), indexing="ij", sparse=True)
        radius = np.sqrt(sum(along**2 for along in axes) + 1e-20)
        away = np.log2(radius * 2 ** (octave + 1) / math.pi)
        radial = np.where(np.abs(away) < 1, np.cos(math.pi / 2 * away), 0)
        angles = np.pi * np.arange(ANGLES[len(torus)]) / ANGLES[len(torus)]
        toward = [sum(a * b for a, b in zip(axes, (math.cos(t), math.sin(t)), strict=False)) for t in angles]
        found.append(jax.device_put(np.asarray(radial * (np.stack(toward) / radius) ** 3, float_dtype())))
    return found


def _lowest(spectra: jax.Array, part: tuple[int, ...]) -> jax.Array:
    spectra = spectra[..., : part[-1] // 2 + 1]
    if len(part) == 1 or spectra.shape[-2] == part[0]:
        return spectra
    return jnp.concatenate([spectra[..., : part[0] // 2, :], spectra[..., -(part[0] // 2) :, :]], -2)


def _bands(spectra: jax.Array, odd: jax.Array, part: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """The real and the imaginary parts, flattened."""
    axes = tuple(range(-len(part), 0))
    both = (jnp.fft.irfftn(spectra * factor, part, axes, "forward") for factor in (jnp.abs(odd), -1j * odd))
    real, imaginary = (subband.reshape(*subband.shape[: -len(part)], -1) for subband in both)
    return real, imaginary


def _trust(known: jax.Array, octave: int, part: tuple[int, ...]) -> jax.Array:
    """Flat weights of sum 1, which vanish where an octave's wavelets reach far into holes or past the edges."""
    blur = jnp.exp(-((1.5 * 2**octave) ** 2) / 2 * sum(along**2 for along in frequencies(known.shape, part)))
    near = jnp.fft.irfftn(_lowest(jnp.fft.rfftn(known), part) * blur, part).ravel()
    weights = jnp.clip((near / near.max() - 0.6) / 0.35, 0, 1) ** 2
    return weights / weights.sum()


def _cross(rows: jax.Array, odd: jax.Array, part: tuple[int, ...], weights: jax.Array | None) -> jax.Array:
    """``(angles, rows, rows)``: covariances of the rows' subbands; real parts above the diagonal, imaginary below."""
    if weights is None:
        # Parseval's theorem spares a transform for every row and angle. Only the first column has no twin.
        twins = jnp.where(jnp.arange(odd.shape[-1]) == 0, 2, 4)
        flat = jnp.concatenate([rows.real, rows.imag]).reshape(2 * len(rows), -1)
        factors = (twins * odd * jnp.stack([odd, jnp.abs(odd)])).reshape(2, len(odd), 1, -1)
        even, uneven = jnp.einsum("plak,bk->plab", factors * flat, flat, precision="highest")
        n = len(rows)
        real, mixed = even[:, :n, :n] + even[:, n:, n:], uneven[:, n:, :n]
    else:
        first, second = _bands(rows, odd[:, None], part)
        pairs = (first, first), (second, second), (second, first)
        *squares, mixed = (jnp.einsum("lak,lbk->lab", a * weights, b, precision="highest") for a, b in pairs)
        real = squares[0] + squares[1]
    return jnp.triu(real) + jnp.tril(mixed - mixed.swapaxes(1, 2))


def scattering(
    spectrum: jax.Array, torus: tuple[int, ...], filters: list[jax.Array], known: jax.Array | None = None
) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    """The subbands' log rms ``(octaves, angles)``, and for each octave a vector of figures that have no units.

    Those are the envelopes' means and covariances, and in each subband the covariances among the field and the finer
    envelopes. ``spectrum`` is the ``rfftn``, with ``norm="forward"``, of a field near unit size. ``known`` is 1 where
    the field was measured and 0 where it was filled in.
    """
    levels, vectors, envelopes = [], [], []  # type: list[jax.Array], list[jax.Array], list[jax.Array]
    for octave, odd in enumerate(filters):
        part = _reduced(torus, octave)
        spectrum = _lowest(spectrum, part)
        weights = None if known is None else _trust(known, octave, part)
        share = 1 / math.prod(part) if weights is None else weights
        real, imaginary = _bands(spectrum, odd, part)
        squares = real**2 + imaginary**2
        power = (squares * share).sum(1) + 1e-16  # a subband may be empty, as across perfect stripes
        envelope = jnp.sqrt(squares / power[:, None] + 1e-4)  # rounded, for a gradient where a subband vanishes
        mean = (envelope * share).sum(1)
        together = jnp.einsum("ak,bk->ab", envelope * share, envelope, precision="highest") - jnp.outer(mean, mean)
        figures = [mean, together[np.triu_indices(len(odd))]]
        envelopes = [_lowest(finer, part) for finer in envelopes[-_DEPTH:]]
        if envelopes:
            # A Gaussian field's envelope has this much less of itself in a subband that is so many octaves coarser.
            gains = 2 ** (len(torus) / 2 * np.arange(len(envelopes), 0, -1))
            unit = jnp.sqrt(power.mean())
            rows = jnp.concatenate([spectrum[None] / unit, *map(jnp.multiply, gains.tolist(), envelopes)])
            scales = jnp.ones((len(odd), len(rows))).at[:, 0].set(unit / jnp.sqrt(power))
            cross = _cross(rows, odd, part, weights) * scales[:, :, None] * scales[:, None]
            figures.append(cross.reshape(len(odd), -1)[:, 1:].ravel())  # the first is always 1
        envelopes.append(jnp.fft.rfftn(envelope.reshape(-1, *part), axes=range(1, len(part) + 1), norm="forward"))
        levels.append(jnp.log(power) / 2)
        vectors.append(jnp.concatenate(figures))
    return jnp.stack(levels), tuple(vectors)
