"""Readying data for an FFT. A steep spectrum leaks through any taper, so the data are differenced first."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.numerics.arrays import Array, namespace
from jaxfields.numerics.notices import Refusal
from jaxfields.numerics.tracing import is_concrete

Stencil = tuple[tuple[int, int, float], ...]  # (axis, order, weight) of the differences that are added up
LEAST_SIDE = 8
_RIM = 6.0  # steps: the Gaussian over which the taper falls to a large hole
_TAPERED = 0.25  # of each side. Less leaks more, and more wastes data: this keeps 78% of an image's information


class Filtered(NamedTuple):
    """One filter's output on the data's own grid, as ``(members, *grid)``."""

    values: Array  # 0 where unknown
    taper: Array  # 0 there too
    stencil: Stencil

    def gain(self, axes: Sequence[Array]) -> Array:
        """The filter's factor on a density, at frequencies in radians per step."""
        xp = namespace(axes)
        response = sum(weight * (2 * xp.sin(axes[axis] / 2)) ** order for axis, order, weight in self.stencil)
        return cast(Array, response**2) if self.stencil else np.ones(())

    def inflation(self) -> Array:
        """The taper makes neighbouring frequencies alike, so this many of them count as one."""
        squares = self.taper**2
        return squares.size * (squares**2).sum() / namespace(squares).maximum(squares.sum() ** 2, 1e-30)


def check_sides(shape: tuple[int, ...]) -> None:
    if min(shape) < LEAST_SIDE:
        cause = f"data are too small for a spectrum: each side needs {LEAST_SIDE} points; got shape {shape}"
        raise Refusal("too-small", cause)


def filtered(values: Array, stencil: Stencil) -> Filtered:
    """Add up differences of ``values`` ``(members, *grid)``, which are NaN where missing, and taper the sum."""
    xp, shape = namespace(values), values.shape[1:]

    def difference(axis: int, order: int) -> Array:
        padding = [(0, 0)] * values.ndim
        padding[axis + 1] = (order - 1, 1)
        return xp.pad(xp.diff(values, order, axis + 1), padding, constant_values=np.nan)

    total = sum(weight * difference(axis, order) for axis, order, weight in stencil)
    known = ~xp.isnan(total)
    edges = [np.minimum(np.arange(size), np.arange(size)[::-1]) / (_TAPERED / 2 * (size - 1)) for size in shape]
    window = functools.reduce(np.multiply.outer, [np.sin(np.pi / 2 * np.minimum(edge, 1)) ** 2 for edge in edges])
    taper, holes = xp.where(known, window[None], 0), ~known & (window[None] > 0)
    if not is_concrete(holes) or holes.any():
        taper = taper * _away_from(holes, taper)
    return Filtered(xp.where(known, total, 0), taper, stencil)


def _away_from(holes: Array, taper: Array) -> Array:
    """A factor that falls to 0 at the edge of a large hole, and takes no notice of small, evenly spread ones."""
    xp, shape = namespace(holes), holes.shape[1:]
    cycles = np.meshgrid(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]), indexing="ij", sparse=True)
    blur = np.exp(-2 * (np.pi * min(_RIM, min(shape) / 24)) ** 2 * sum(along**2 for along in cycles))
    near = 1 - backward(forward(holes * 1.0, shape) * blur[None], shape)
    usual = (near * taper).sum() / xp.maximum(taper.sum(), 1e-30)
    return xp.sin(np.pi / 2 * xp.clip((near / xp.maximum(usual, 1e-3) - 0.55) / 0.4, 0, 1)) ** 2


def laplacian(values: Array, ratios: Sequence[float] | np.ndarray) -> Filtered:
    return filtered(values, *stencils(ratios)[0])


def stencils(ratios: Sequence[float] | np.ndarray) -> tuple[list[Stencil], list[Stencil]]:
    """The Laplacian's one, and the gradient's one for each axis."""
    second = tuple((axis, 2, ratio**-2) for axis, ratio in enumerate(ratios))
    return [second], [((axis, 1, 1 / ratio),) for axis, ratio in enumerate(ratios)]


def forward(values: Array, shape: Sequence[int]) -> Array:
    """``rfftn`` over the last axes, which are padded to ``shape``."""
    return (scipy.fft if namespace(values) is np else jnp.fft).rfftn(values, shape, range(-len(shape), 0))


def backward(spectrum: Array, shape: Sequence[int]) -> Array:
    return (scipy.fft if namespace(spectrum) is np else jnp.fft).irfftn(spectrum, shape, range(-len(shape), 0))


def power(spectra: Array) -> Array:
    """Summed over the members of a stack."""
    return (spectra.real**2 + spectra.imag**2).sum(0)


def overlap(taper: Array, shape: Sequence[int]) -> Array:
    """The taper's autocorrelation on a torus, 1 at lag 0. Times a covariance, it transforms to the mean periodogram."""
    return backward(power(forward(taper, shape)), shape) / namespace(taper).maximum((taper**2).sum(), 1e-30)


def density_unit(taper: Array) -> Array:
    """What to divide `power` by, for a density per radian per step."""
    return (2 * math.pi) ** (taper.ndim - 1) * namespace(taper).maximum((taper**2).sum(), 1e-30)
