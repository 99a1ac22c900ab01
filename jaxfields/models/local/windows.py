"""The two shapes of a local cone of frequencies. At one half-width they have the same structure tensor."""

import abc
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from numpy.polynomial import chebyshev

from jaxfields.models.afbf import Elementary, unchecked_afbf
from jaxfields.models.angles.base import AngleFunction, Constant
from jaxfields.models.base import IntrinsicModel
from jaxfields.models.local.harmonisable import Sites
from jaxfields.models.polar import Pieces
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, Numbers, as_float, float_dtype, namespace
from jaxfields.numerics.cache import cached
from jaxfields.numerics.special import small_sin, wrap_angle

# Where a bell has fallen to exp(−6), its tails hold 1e-6 of its mass, and 3e-5 of a step's variance along the stripes.
_DEPTH = 6.0


class Direction(NamedTuple):
    """A direction of frequency, and the cell ``middle ± half`` of angles that it stands for."""

    theta: Array
    cos: Array
    sin: Array
    middle: Array
    half: Array


class AngularWindow(abc.ABC):
    """An amplitude w(θ) that is 1 at the cone's angle."""

    @abc.abstractmethod
    def describe(self, angle: jax.Array, half_width: jax.Array) -> Sites:
        """What the other methods need at each site, and the window's "mass", ``∫ w² dθ``."""

    @abc.abstractmethod
    def amplitude(self, sites: Sites, direction: Direction) -> jax.Array: ...

    @abc.abstractmethod
    def reach(self, sites: Sites) -> jax.Array:
        """The distance from the cone's angle beyond which the amplitude does not matter."""

    @abc.abstractmethod
    def overlap(self, a: Sites, b: Sites) -> tuple[AngleFunction, Pieces]:
        """The product of two sites' windows, and the arcs outside which it vanishes."""

    @abc.abstractmethod
    def field(self, site: Sites, peak: jax.Array) -> IntrinsicModel:
        """The self-similar field whose topothesy is ``(peak · w)²``."""


class HardWindow(AngularWindow):
    """The indicator of the cone."""

    def describe(self, angle: jax.Array, half_width: jax.Array) -> Sites:
        return {"mass": 2 * half_width}

    def reach(self, sites: Sites) -> jax.Array:
        return sites["half_width"]

    def amplitude(self, sites: Sites, direction: Direction) -> jax.Array:
        # A band fades in as the cone's edge crosses its cell. Switching it on would draw a line across the image.
        near, width = jnp.abs(wrap_angle(sites["angle"] - direction.middle)), sites["half_width"]
        inside = [
            jnp.maximum(jnp.minimum(direction.half, width - d) + jnp.minimum(direction.half, width + d), 0)
            for d in (near, math.pi - near)
        ]
        return safe.sqrt((inside[0] + inside[1]) / (2 * direction.half))

    def overlap(self, a: Sites, b: Sites) -> tuple[AngleFunction, Pieces]:
        # Wide cones meet twice, once each way round the half turn.
        near = wrap_angle(b["angle"] - a["angle"])
        offsets = jnp.stack([near, near - jnp.where(near < 0, -math.pi, math.pi)])
        start = jnp.maximum(-a["half_width"], offsets - b["half_width"])
        end = jnp.minimum(a["half_width"], offsets + b["half_width"])
        return Constant(jnp.ones(())), (a["angle"] + (start + end) / 2, jnp.maximum(end - start, 0) / 2)

    def field(self, site: Sites, peak: jax.Array) -> IntrinsicModel:
        return Elementary(site["hurst"], site["angle"], site["half_width"], peak)


class Bell(AngleFunction):
    """``level · exp(−2 concentration · sin²(θ − angle))``, a von Mises curve: a Gaussian made periodic."""

    angle: Array
    concentration: Array
    level: Numbers
    storable: ClassVar[bool] = False

    def evaluate(self, theta: Array) -> Array:
        exponent = -2 * self.concentration * small_sin(wrap_angle(theta - self.angle)) ** 2
        return self.level * namespace(exponent).exp(exponent)

    def knots(self) -> Array:
        xp = namespace(self)
        reach = 3 / xp.sqrt(self.concentration + 6)
        return xp.stack([self.angle - reach, self.angle + reach])


class _Product(AngleFunction):
    first: AngleFunction
    second: AngleFunction
    storable: ClassVar[bool] = False

    def evaluate(self, theta: Array) -> Array:
        return self.first.evaluate(theta) * self.second.evaluate(theta)


class SmoothWindow(AngularWindow):
    """``w = exp(−κ sin²(θ − angle))``, with κ such that its coherency ``I₁(κ) / I₀(κ)`` is ``sin 2δ / 2δ``."""

    def describe(self, angle: jax.Array, half_width: Array) -> Sites:
        kappa, mass = (chebyshev.chebval(half_width * (4 / math.pi) - 1, series) for series in _bell_series())
        kappa, mass = kappa * (math.pi / 2 - half_width) / half_width**2, mass * half_width
        return {"mass": as_float(mass), "kappa": as_float(kappa), "cos": jnp.cos(angle), "sin": jnp.sin(angle)}

    def reach(self, sites: Sites) -> jax.Array:
        return jnp.arcsin(jnp.sqrt(_DEPTH / jnp.maximum(sites["kappa"], _DEPTH)))

    def amplitude(self, sites: Sites, direction: Direction) -> jax.Array:
        # The floor keeps products clear of subnormal numbers.
        sine = direction.sin * sites["cos"] - direction.cos * sites["sin"]
        return jnp.exp(jnp.maximum(-sites["kappa"] * sine**2, -40))

    def overlap(self, a: Sites, b: Sites) -> tuple[AngleFunction, Pieces]:
        # The product is again a bell. Where it lies only places the quadrature, so it needs no gradient.
        moment = jax.lax.stop_gradient(sum(site["kappa"] * jnp.exp(2j * site["angle"]) for site in (a, b)))
        depth = -math.log(np.finfo(float_dtype()).eps)
        half = jnp.arcsin(jnp.sqrt(depth / jnp.maximum(jnp.abs(moment), depth)))
        product = _Product(*(Bell(site["angle"], site["kappa"] / 2, 1.0) for site in (a, b)))
        return product, (jnp.angle(moment)[None] / 2, half[None])

    def field(self, site: Sites, peak: jax.Array) -> IntrinsicModel:
        return unchecked_afbf(Constant(site["hurst"]), Bell(site["angle"], site["kappa"], peak**2))


@cached()
def _bell_series() -> tuple[list[float], list[float]]:
    """Chebyshev series in δ for ``κ δ² / (π/2 − δ)`` and ``mass / δ``. They keep the coherency to 2e-7."""
    nodes = chebyshev.chebpts1(40)
    widths = (nodes + 1) * math.pi / 4

    def excess(kappa: float, width: float) -> float:
        return scipy.special.i1e(kappa) / scipy.special.i0e(kappa) - math.sin(2 * width) / (2 * width)

    kappa = np.array([scipy.optimize.brentq(excess, 0, 1e9, (width,)) for width in widths])
    values = [kappa * widths**2 / (math.pi / 2 - widths), math.pi * scipy.special.i0e(kappa) / widths]
    first, second = chebyshev.chebfit(nodes, np.transpose(values), len(nodes) - 1).T.tolist()
    return first, second


WINDOWS = {"smooth": SmoothWindow(), "hard": HardWindow()}
