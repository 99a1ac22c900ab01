"""A spot's contrast with the ring round it, and the contrast that a plain texture reaches by chance.

The method is that of Grosjean and Moisan (2009), as Biermé's notes on scale invariance report it (§3.3.2).
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float

from jaxfields.analysis.data import DataLike
from jaxfields.analysis.labels import own_spacing
from jaxfields.domains import per_axis
from jaxfields.models.base import Model, check_model, has_variogram
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import ArrayLike, as_float, namespace, nan_unless
from jaxfields.numerics.checks import NON_NEGATIVE, POSITIVE, REAL, Bounds, as_number, as_parameter, check_size
from jaxfields.numerics.missing import unwrap
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete

Lengths = float | Sequence[float] | np.ndarray

RING = math.sqrt(2)  # in a plane, the ring then has the disc's area, which is best in white noise
MAX_LAGS = 2**24  # a radius of 700 pixels in a plane
_MAX_PAIRS = 2**26  # a radius of 36 pixels in a plane
_PAIRS_AT_ONCE = 2**16  # a local model's covariance holds a quadrature for each pair
# A pixel exactly on the edge is inside, however a change of unit has rounded the radius and the spacing.
_EDGE = 1 + 1e-9


def detectability(
    model: Model | None,
    radius: Lengths,
    *,
    false_alarms: float = 1.0,
    tests: Lengths = 512**2,
    spacing: Lengths = 1.0,
    nugget: ArrayLike = 0.0,
    ring: float = RING,
    centre: Lengths | None = None,
) -> Float[jax.Array, "..."]:
    """The least contrast at which a disc stands out from the ring round it, in a Gaussian texture.

    The contrast is the mean of the disc's pixels less that of the ring's: ``Σ w(x) X(x)``. With no spot it has
    the variance ``σ² = −Σ Σ w(x) w(y) v(x − y) + nugget · Σ w²``. The result, of ``radius``'s shape, is

        σ · Φ⁻¹(1 − false_alarms / tests).

    A spot of that contrast is found half the time. It grows as ``radius^H`` in an `FBF`, and falls as
    ``1 / radius`` in white noise. It is differentiable in the model and the nugget.

    Args:
        model: the texture, or ``None`` for white noise alone. If it has no dimension, ``spacing`` gives one, or 2.
        radius: of the disc, in the unit of ``spacing``; one or many.
        false_alarms: how many of the ``tests`` may pass by chance, on average.
        tests: how many places and sizes are examined; by default every pixel of one image of 512².
        nugget: the variance of white noise added to each pixel.
        ring: the ring's outer radius over the disc's.
        centre: where the spot lies. Only a model with no variogram needs it, and then its covariance is used.

    >>> import jaxfields as jf
    >>> small, large = detectability(jf.FBF(0.7), [10, 20])
    >>> print(f"{np.log2(large / small):.1f}")
    0.7
    """
    steps, radii = check_texture(model, nugget, spacing), as_radii(radius)
    budget = as_number("false_alarms", false_alarms, POSITIVE)
    counts = np.asarray(as_parameter("tests", tests, ndim=None), np.float64)
    if counts.shape not in ((), radii.shape):
        raise ValueError(f"tests must be a number, or one for each radius; got shape {counts.shape}")
    Bounds(2 * budget).check("tests, which must be over twice false_alarms,", counts)
    deviations = []
    for size in radii.ravel():
        weights = disc_and_ring(size, steps, ring)
        variance = _texture_variance(model, weights, steps, centre) + as_float(nugget) * float(np.sum(weights**2))
        deviations.append(safe.sqrt(variance))
    levels = as_float(-scipy.special.ndtri(budget / counts))
    return nan_unless(as_float(nugget) >= 0, levels * jnp.stack(deviations).reshape(radii.shape))


def add_spot(
    field: DataLike, centre: Lengths, radius: float, contrast: ArrayLike, *, spacing: Lengths | None = None
) -> np.ndarray | jax.Array:
    """The field with ``contrast`` added to every pixel within ``radius`` of ``centre``.

    ``centre`` ``(d,)`` is measured from the first pixel, in the unit of ``spacing``: by default the field's own, or
    1. The last d axes are space, and any before them are a stack. The result is a plain array of floats,
    differentiable in the field and the contrast.

    >>> add_spot(np.zeros((3, 4)), (1, 1), 1.0, 2.0)
    array([[0., 2., 0., 0.],
           [2., 2., 2., 0.],
           [0., 2., 0., 0.]])
    """
    values, ndim = unwrap(field), np.size(centre)
    values = values if isinstance(values, jax.Array) else np.asanyarray(values)
    if not 1 <= ndim <= values.ndim:
        raise ValueError(f"centre must have one coordinate for each axis of space; got {ndim} for {values.shape}")
    spacing = own_spacing(field, ndim) if spacing is None else spacing
    steps, middle = per_axis("spacing", spacing, ndim, POSITIVE), per_axis("centre", centre, ndim)
    REAL.check("contrast", as_parameter("contrast", contrast))
    axes = [step * np.arange(n) - at for n, step, at in zip(values.shape[-ndim:], steps, middle, strict=True)]
    inside = _distances(axes) <= as_number("radius", radius, POSITIVE) * _EDGE
    if not inside.any():
        raise ValueError(f"a spot of radius {radius:g} at {middle} covers no pixel; lengths are in the unit of spacing")
    if namespace(values, contrast) is jnp:
        return as_float(values) + as_float(contrast) * inside
    return values + np.multiply(inside, contrast, dtype=values.dtype if values.dtype.kind == "f" else float)


def check_texture(model: Model | None, nugget: ArrayLike, spacing: Lengths) -> tuple[float, ...]:
    """The spacing along each axis, once the model and the nugget have passed."""
    NON_NEGATIVE.check("nugget", as_parameter("nugget", nugget))
    if model is None:
        if is_concrete(nugget) and not nugget:
            raise ValueError("with no model, the texture is white noise, so give its variance as nugget")
    else:
        check_model(model)
        if not model.is_gaussian():
            raise TypeError(f"the chance of a false alarm needs a Gaussian model; this {type(model).__name__} is not")
    ndim = (model and model.ndim) or (np.size(spacing) if np.ndim(spacing) else 2)
    return per_axis("spacing", spacing, ndim, POSITIVE)


def as_radii(radius: Lengths) -> np.ndarray:
    if not is_concrete(radius):
        raise TypeError("radius fixes which pixels a disc holds, so it cannot be traced")
    radii = np.asarray(as_parameter("radius", radius, ndim=None), np.float64)
    if not radii.size:
        raise ValueError("radius must hold at least one number")
    POSITIVE.check("radius", radii)
    return radii


def reach(length: float, steps: Sequence[float]) -> list[int]:
    """How many whole pixels lie within ``length``, along each axis."""
    return [math.floor(length * _EDGE / step) for step in steps]


def disc_and_ring(radius: float, steps: Sequence[float], ring: float) -> np.ndarray:
    """Weights on a box of odd sides, which give the disc's mean less the ring's."""
    outer = radius * as_number("ring", ring, Bounds(1))
    check_size("the number of lags within a spot's ring", math.prod(4.0 * n + 1 for n in reach(outer, steps)), MAX_LAGS)
    distances = _distances([step * np.arange(-n, n + 1) for n, step in zip(reach(outer, steps), steps, strict=True)])
    disc = distances <= radius * _EDGE
    around = ~disc & (distances <= outer * _EDGE)
    if not around.any():
        raise ValueError(
            f"the ring from {radius:g} to {outer:g} holds no pixel at a spacing of {steps}; "
            "give the spacing in the unit of the radius, or a larger radius or ring"
        )
    return disc / disc.sum() - around / around.sum()


def overlaps(weights: np.ndarray) -> np.ndarray:
    """``A(h) = Σ w(x) w(x + h)``, on a box about lag 0. The weights are symmetric, so it is their convolution."""
    return scipy.signal.fftconvolve(weights, weights)


def box_lags(shape: Sequence[int], steps: Sequence[float]) -> np.ndarray:
    """The lags ``(*shape, d)`` from the middle of a box of odd sides."""
    return (np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2) * steps


def _distances(axes: Sequence[np.ndarray]) -> np.ndarray:
    return np.sqrt(np.asarray(sum(axis**2 for axis in np.ix_(*axes))))


def _texture_variance(
    model: Model | None, weights: np.ndarray, steps: Sequence[float], centre: Lengths | None
) -> jax.Array:
    if model is None:
        return as_float(0.0)
    if has_variogram(model):
        shared = overlaps(weights)
        # The variogram is even and 0 at lag 0, so the lags before the middle give half the sum.
        lags, half = box_lags(shared.shape, steps).reshape(shared.size, -1), shared.size // 2
        return _by_variogram(model, as_float(lags[:half]), as_float(shared.ravel()[:half]), as_float(shared.flat[half]))
    if centre is None:
        raise TypeError(f"this {type(model).__name__} differs from place to place, so give the spot's centre")
    used = weights != 0
    advice = "use a smaller radius, or the model's tangent at the centre"
    check_size("the pairs of pixels in a spot and its ring", float(used.sum()) ** 2, _MAX_PAIRS, advice)
    points = box_lags(weights.shape, steps)[used] + per_axis("centre", centre, len(steps))
    return _by_covariance(model, as_float(points), as_float(weights[used]))


@jit
def _by_variogram(model: Model, lags: jax.Array, shared: jax.Array, at_zero: jax.Array) -> jax.Array:
    assert has_variogram(model)
    values = model.variogram(lags)
    # The overlaps sum to 0, so any level may be taken from the variogram. A sill would otherwise drown float32.
    level = jnp.sum(jnp.abs(shared) * values) / jnp.sum(jnp.abs(shared))
    return level * at_zero - 2 * jnp.sum(shared * (values - level))


@jit
def _by_covariance(model: Model, points: jax.Array, weights: jax.Array) -> jax.Array:
    def against_all(rows: jax.Array) -> jax.Array:
        covariance = model.covariance(rows[:, None], points)
        return jnp.sum((covariance - covariance[:, :1]) * weights, axis=1)  # the weights sum to 0, as above

    sums = map_rows(against_all, points, _PAIRS_AT_ONCE // len(points))
    return jnp.sum((sums - sums[0]) * weights)
