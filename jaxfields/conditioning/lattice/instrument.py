"""How an image sees a field: through a Gaussian blur, as means over cells of several points, and with white noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxfields.conditioning.lattice.torus import convolve, without_mean
from jaxfields.models.spectra.folding import torus_axes
from jaxfields.numerics.arrays import Numbers

JITTER = 1e-4  # of a step's variance. With less noise than this, a smooth field's equations are beyond float32


class Instrument(NamedTuple):
    """Spectra in the layout of ``rfftn``. The field's torus is ``zoom`` times as fine as the image's."""

    field: jax.Array  # the eigenvalues of the field's covariance
    transfer: jax.Array
    image: jax.Array  # those of the noise-free image's
    noise: jax.Array

    @classmethod
    def of(cls, field: jax.Array, blur: Sequence[Numbers], noise: jax.Array, zoom: int) -> Self:
        """``blur`` is in the field's steps, along each axis."""
        axes = jnp.meshgrid(*torus_axes(_torus(field)), indexing="ij", sparse=True)
        transfer = jnp.ones(())
        for along, width in zip(axes, blur, strict=True):
            cell = sum(jnp.exp(1j * along * point) for point in range(zoom)) / zoom if zoom > 1 else 1
            transfer = transfer * (cell * jnp.exp(-((width * along) ** 2) / 2))
        return cls(field, transfer, _folded(field * _squared(transfer), zoom), noise + JITTER)

    @property
    def zoom(self) -> int:
        return (self.field.shape[-1] - 1) // (self.image.shape[-1] - 1)

    def covariance(self, gain: Numbers = 1.0) -> jax.Array:
        """The eigenvalues of the noisy image's, if the field's power is multiplied by ``gain``."""
        return gain * self.image + self.noise

    def observe(self, field: jax.Array) -> jax.Array:
        return convolve(self.transfer, field)[(slice(None, None, self.zoom),) * field.ndim]

    def estimate(self, image: jax.Array, gain: Numbers = 1.0) -> jax.Array:
        """Wiener's estimate of the field, from an image that fills the torus."""
        response = gain * self.field * jnp.conj(self.transfer) / _tiled(self.covariance(gain), self.zoom)
        spread = jax.lax.pad(image, jnp.zeros((), image.dtype), [(0, self.zoom - 1, self.zoom - 1)] * image.ndim)
        return convolve(without_mean(response, self.zoom**image.ndim), spread)

    def error_variance(self, gain: Numbers = 1.0) -> jax.Array:
        """That of `estimate`, averaged over a cell."""
        zoom, others = self.zoom, jnp.zeros(())
        if zoom > 1:
            # What the other aliases add to each. The lowest dwarfs the rest, so for it they are summed on their own.
            axes = jnp.meshgrid(*torus_axes(_torus(self.field)), indexing="ij", sparse=True)
            lowest = math.prod(jnp.abs(along) < 0.5 * math.pi / zoom for along in axes)
            seen = self.field * _squared(self.transfer)
            rest = _tiled(_folded(jnp.where(lowest, 0, seen), zoom), zoom)
            others = jnp.where(lowest, rest, jnp.maximum(_tiled(self.image, zoom) - seen / zoom ** len(axes), 0))
        errors = gain * self.field * (gain * others + self.noise) / _tiled(self.covariance(gain), zoom)
        return spectral_mean(errors)


def spectral_mean(half: jax.Array) -> jax.Array:
    """Over all frequencies of an even torus."""
    return (half[..., 1:] + half[..., :-1]).mean() / 2


def _squared(values: jax.Array) -> jax.Array:
    return values.real**2 + values.imag**2


def _torus(half: jax.Array) -> tuple[int, ...]:
    return *half.shape[:-1], 2 * (half.shape[-1] - 1)


def _whole(half: jax.Array) -> jax.Array:
    """An even function of frequency, in the layout of ``fftn``."""
    others = tuple(range(half.ndim - 1))
    mirrored = jnp.flip(half[..., 1:-1])
    return jnp.concatenate([half, jnp.roll(mirrored, 1, others) if others else mirrored], axis=-1)


def _folded(half: jax.Array, zoom: int) -> jax.Array:
    """The eigenvalues for every ``zoom``-th point: the mean over the aliases."""
    if zoom == 1:
        return half
    split = [length for size in _torus(half) for length in (zoom, size // zoom)]
    return _whole(half).reshape(split).mean(tuple(range(0, len(split), 2)))[..., : split[-1] // 2 + 1]


def _tiled(half: jax.Array, zoom: int) -> jax.Array:
    """For each frequency of the fine torus, the value at the one that it folds to."""
    if zoom == 1:
        return half
    return jnp.tile(_whole(half), (zoom,) * half.ndim)[..., : zoom * (half.shape[-1] - 1) + 1]
