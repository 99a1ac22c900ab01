"""The law of a Riesz coefficient's angle in an elementary field, and the cone of greatest likelihood."""

import functools
import math
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxfields.analysis.data import DataLike, Spacing
from jaxfields.analysis.images import Layout, as_image
from jaxfields.analysis.orientation.riesz import Frame, as_wavelengths, octaves
from jaxfields.analysis.orientation.tensor import unaliased
from jaxfields.models.afbf import HALF_WIDTH
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import ArrayLike, as_float, matmul, nan_unless
from jaxfields.numerics.checks import REAL, as_parameter
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.special import horner

_STEPS = 30  # each shrinks the error by about a half


class ConeEstimate(NamedTuple):
    """The parameters of `Elementary` that best explain an image's local angles."""

    angle: jax.Array
    half_width: jax.Array


def angle_density(
    theta: 'Annotated[ArrayLike, "*batch"]', angle: ArrayLike, half_width: ArrayLike
) -> Float[jax.Array, "*batch"]:
    """The density, over a half turn, of the angle θ of a Riesz coefficient of `Elementary`, at any scale and H.

        √(1 − χ²) / (π (1 − χ cos 2(θ − angle))),   χ = sin 2δ / 2δ,   δ = half_width.

    It is Proposition 6.2 of Polisano and others, written without its cotangents.

    >>> print(f"{math.pi * angle_density(0.3, angle=0.0, half_width=math.pi / 2):.2f}")
    1.00
    """
    angle, half_width = as_parameter("angle", angle), as_parameter("half_width", half_width)
    REAL.check("angle", angle)
    HALF_WIDTH.check("half_width", half_width)
    loss = _incoherency(as_float(half_width))
    spread = loss + 2 * (1 - loss) * jnp.sin(as_float(theta) - angle) ** 2
    return nan_unless(HALF_WIDTH.contains(half_width), jnp.sqrt(loss * (2 - loss)) / (math.pi * spread))


def estimate_cone(
    image: DataLike, *, spacing: Spacing | None = None, wavelengths: ArrayLike | None = None, periodic: bool = False
) -> ConeEstimate:
    """The angle and the half-width that maximise the likelihood of `angle_density` over the Riesz coefficients.

    It uses each coefficient's angle and not its size, so a few strong features cannot sway it. The coefficients
    are treated as independent. The arguments are those of `estimate_orientation`. Every band counts, however faint:
    for regular stripes give their period as ``wavelengths``, or the empty bands widen the cone.

    >>> import numpy as np
    >>> i, j = np.mgrid[:64, :64]
    >>> print(f"{estimate_cone(np.sin(0.5 * (i * np.cos(0.3) + j * np.sin(0.3)))).angle:.2f}")
    0.30
    """
    data = as_image(image, spacing)
    return _estimate(data.values, as_wavelengths(wavelengths, data, octaves(data, 8)), Layout.of(data, periodic))


def _incoherency(half_width: jax.Array) -> jax.Array:
    """``1 − sin 2δ / 2δ``, by its series, which does not cancel for narrow cones."""
    square = 4 * half_width**2
    return square * horner([(-1) ** k / math.factorial(2 * k + 3) for k in range(14)], square)


def _half_width(incoherency: jax.Array) -> jax.Array:
    """The inverse of `_incoherency`, by Newton's method in δ², in which it is concave."""
    square = 1.5 * incoherency
    for _ in range(5):
        value, slope = jax.jvp(lambda s: _incoherency(jnp.sqrt(s)), (square,), (jnp.ones_like(square),))
        square = square - (value - incoherency) / slope
    return jnp.sqrt(square)


def _most_likely(doubled: jax.Array, weights: jax.Array) -> jax.Array:
    """``χ (cos 2α, sin 2α)`` for unit vectors ``(2, n)`` at twice the angles, by Tyler's (1987) fixed point."""

    def step(_: int, moment: jax.Array) -> jax.Array:
        shares = weights / jnp.maximum(1 - matmul(moment, doubled), 1e-6)
        return matmul(doubled, shares) / shares.sum()

    return jax.lax.fori_loop(0, _STEPS, step, jnp.zeros(2))


@functools.partial(jit, static_argnums=2)
def _estimate(values: jax.Array, wavelengths: jax.Array, layout: Layout) -> ConeEstimate:
    weights, energy, cos, sin = jnp.moveaxis(jax.lax.map(Frame(values, layout).products, wavelengths), 1, 0)
    doubled = (jnp.stack([cos, sin]) / jnp.where(energy > 0, energy, 1)[None]).reshape(2, -1)
    weights = weights * (energy > 0) / wavelengths[:, None, None] ** 2
    first = _most_likely(doubled, weights.ravel())
    clean = _most_likely(doubled, (weights * unaliased(wavelengths, safe.norm(first))[:, None, None]).ravel())
    return ConeEstimate(jnp.arctan2(first[1], first[0]) / 2, _half_width(jnp.maximum(1 - safe.norm(clean), 1e-12)))
