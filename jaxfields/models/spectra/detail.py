"""Smooth factors on a density, over log frequency and angle, and grooves."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.models.spectra.base import direction
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, namespace
from jaxfields.numerics.checks import POSITIVE, REAL, as_number, as_parameter
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.storable import Storable
from jaxfields.numerics.trees import replace


def spline_weights(place: Array) -> tuple[Array, list[Array]]:
    """The first of the four cubic B-splines, centred on whole numbers, that cover ``place``; and their values."""
    cell = namespace(place).floor(place)
    t, s = place - cell, 1 - (place - cell)
    weights = [s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6]
    return cell.astype(np.int32) - 1, weights


def radial_spline(log_radius: Array, wavelengths: Array, count: int) -> list[tuple[Array, Array]]:
    """The index and the weight of each knot that counts at ``log_radius``. The end knots repeat for ever."""
    xp = namespace(log_radius, wavelengths)
    lowest, span = xp.log(2 * math.pi / wavelengths[0]), xp.log(wavelengths[0] / wavelengths[1])
    first, weights = spline_weights(xp.clip((log_radius - lowest) / span * (count - 1), -2, count + 1))
    return [(xp.clip(first + shift, 0, count - 1), weight) for shift, weight in enumerate(weights)]


def angular_spline(theta: Array, count: int) -> list[tuple[Array, Array]]:
    """The same for ``count`` knots at the angles ``kπ / count``."""
    xp, turns = namespace(theta), theta / math.pi
    first, weights = spline_weights((turns - xp.floor(turns)) * count)
    wrapped = xp.asarray(np.arange(-1, count + 4, dtype=np.int32) % count)  # a table, since % does not vectorise
    return [(wrapped[first + shift + 1], weight) for shift, weight in enumerate(weights)]


def groove_profile(log_radius: Array, across: Numbers, shortest: Numbers) -> Array:
    """The log of the ridge's shape, where ``across`` is the frequency along the grooves times their length."""
    xp = namespace(log_radius, across, shortest)
    past = xp.minimum(log_radius - xp.log(2 * math.pi / shortest), 1)
    return -(xp.minimum(xp.abs(across), 1e3) ** 2) / 2 - xp.exp(8 * past)


def _as_wavelengths(wavelengths: ArrayLike | tuple[float, float]) -> Array:
    pair = as_parameter("wavelengths", wavelengths, ndim=1)
    if len(pair) != 2:
        raise ValueError(f"wavelengths must be the longest and the shortest; got {len(pair)} numbers")
    POSITIVE.check("wavelengths", pair)
    POSITIVE.check("the first of wavelengths less the second", pair[0] - pair[1])
    return pair


def _as_knots(name: str, values: ArrayLike, ndims: tuple[int, ...]) -> Array:
    knots = as_parameter(name, values, ndim=None)
    if knots.ndim not in ndims or len(knots) < 2 or not knots.size:
        raise ValueError(f"{name} must have {' or '.join(map(str, ndims))} axes, and 2 rows or more; got {knots.shape}")
    REAL.check(name, knots)
    return knots


class Grooves(Storable):
    """Straight grooves in the plane, as a narrow ridge in a `Detail`.

    They run across the direction of frequency ``angle``, and keep their shape for about ``length``. The ridge adds
    ``exp(log_gain(‖ξ‖) − ½ (length · ξ·t)²)`` to the detail's factor, where t is the grooves' own direction.
    ``log_gain`` ``(n,)`` is a spline over ``wavelengths``, as in `Detail`; past the shortest, the ridge fades out.
    ``length`` sizes the sampler, so it cannot be traced.

    >>> Grooves(wavelengths=(64, 4), log_gain=[5.0, 5.0], angle=0.0, length=100).length
    100.0
    """

    wavelengths: Array
    log_gain: Array
    angle: Array
    length: float = eqx.field(static=True)

    def __init__(
        self, wavelengths: ArrayLike | tuple[float, float], log_gain: ArrayLike, angle: ArrayLike, length: float
    ) -> None:
        self.wavelengths = _as_wavelengths(wavelengths)
        self.log_gain = _as_knots("log_gain", log_gain, (1,))
        self.angle = as_parameter("angle", angle)
        self.length = as_number("length", length, POSITIVE)
        REAL.check("angle", self.angle)

    @hook
    def log_factor(self, frequencies: jax.Array, log_radius: jax.Array) -> jax.Array:
        along = frequencies[..., 1] * jnp.cos(self.angle) - frequencies[..., 0] * jnp.sin(self.angle)
        knots = jnp.asarray(self.log_gain)
        gain = sum(weight * knots[index] for index, weight in radial_spline(log_radius, self.wavelengths, len(knots)))
        return jnp.add(gain, groove_profile(log_radius, along * self.length, self.wavelengths[1]))


class Detail(Storable):
    """A smooth factor on the density of a `SelfAffine`, with which its anisotropy can change with scale.

    The factor's log is a cubic B-spline with the coefficients ``log_gain``. Their rows are evenly spaced in log
    frequency, from the longest of ``wavelengths`` to the shortest, and the end rows hold beyond those. With shape
    ``(rows,)`` it is isotropic, in any dimension. With ``(rows, n)`` it is in 2-D, and column k is at the angle kπ/n.
    ``grooves`` adds a ridge that is too narrow for the spline. `fit` holds a detail fixed; `analyze` estimates one.

    >>> from jaxfields import SelfAffine
    >>> plain, doubled = SelfAffine(0.5), SelfAffine(0.5, detail=Detail((100, 2), np.log([2.0, 2.0])))
    >>> print(f"{doubled.variogram([3.0]) / plain.variogram([3.0]):.2f}")
    2.00
    """

    wavelengths: Array
    log_gain: Array
    grooves: Grooves | None

    def __init__(
        self, wavelengths: ArrayLike | tuple[float, float], log_gain: ArrayLike, grooves: Grooves | None = None
    ) -> None:
        self.wavelengths = _as_wavelengths(wavelengths)
        self.log_gain = _as_knots("log_gain", log_gain, (1, 2))
        if not isinstance(grooves, Grooves | None):
            raise TypeError(f"grooves must be Grooves or None; got {type(grooves).__name__}")
        self.grooves = grooves

    @hook
    def is_planar(self) -> bool:
        """Whether it depends on the angle, so that it lives in 2-D."""
        return self.log_gain.ndim > self.wavelengths.ndim or self.grooves is not None

    @hook
    def log_factor(self, frequencies: jax.Array, log_radius: jax.Array) -> jax.Array:
        knots = jnp.asarray(self.log_gain)
        rows = radial_spline(log_radius, self.wavelengths, len(knots))
        if knots.ndim == 1:
            total = sum(weight * knots[index] for index, weight in rows)
        else:
            columns = angular_spline(direction(frequencies), knots.shape[1])
            total = sum(down * sum(across * knots[i, j] for j, across in columns) for i, down in rows)
        if self.grooves is None:
            return jnp.asarray(total)
        return jnp.logaddexp(total, self.grooves.log_factor(frequencies, log_radius))

    @hook
    def stretched(self, factor: Numbers) -> "Detail":
        """With its wavelengths times ``factor``. The grooves' length is static, so it stays."""
        grooves = self.grooves and replace(self.grooves, wavelengths=self.grooves.wavelengths * factor)
        return replace(self, wavelengths=self.wavelengths * factor, **({"grooves": grooves} if grooves else {}))
