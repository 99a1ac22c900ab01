"""Warped fields by turning bands, read at the warped points (Polisano and others, Eq. 5.5).

Interpolating an image would smooth it. Here each path is finely sampled, and each pixel reads its nearest step.
By self-similarity the paths cover a unit box, which is scaled to the warped grid when the warp is known. So
the warp may be traced.
"""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.local.warped import Distortion, Warped
from jaxfields.models.polar import support
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import AnyArray, namespace, nan_unless
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.fan import Arcs, Fan, default_precision
from jaxfields.samplers.bands.rays import Rays, even_fan
from jaxfields.samplers.base import Declined, Plan, Request, cached_plan
from jaxfields.samplers.local.levels import refuse_strict_tolerance

# Steps of a path to the most compressed pixel: what a plan is built for, and the fewest that it will serve.
_STEPS, _LEAST_STEPS = 12, 4
_LEAST_RESOLUTION = 2**12
_MOST_RESOLUTION = 2**19  # beyond it, float32 coordinates are too coarse to tell the steps apart
_TRACED_DISTORTION = 2.5


def _radius(distortion: Distortion) -> AnyArray:
    """Half the side of the box, in quarter octaves, so that a small change of warp leaves the paths in place."""
    xp = namespace(distortion)
    return 2 ** (xp.ceil(4 * xp.log2(1.07 * (distortion.high - distortion.low).max() / 2)) / 4)


def _radius_in_pixels(distortion: Distortion, grid: Grid) -> AnyArray:
    return _radius(distortion) / (distortion.least_stretch * min(grid.spacing))


class WarpedPlan(Plan):
    method: ClassVar[str] = "bands"
    domain: Grid
    fan: Fan
    rays: Rays
    resolution: int = eqx.field(static=True)  # steps from the box's centre to its side

    @property
    def noise_pairs(self) -> int:
        return self.rays.paths.pairs

    def check(self, model: Warped) -> None:
        self.fan.check(model.field.as_afbf())
        distortion = model._known_distortion(self.domain)
        if distortion is not None and not self._resolves(distortion):
            raise ValueError("warp distorts the grid more than this plan's paths resolve; plan from this model")

    def _resolves(self, distortion: Distortion) -> AnyArray:
        return self.resolution >= _LEAST_STEPS * _radius_in_pixels(distortion, self.domain)

    def prepare(self, model: Warped) -> Any:
        images, jacobians = model._images(self.domain)
        fixed, jacobians = jax.lax.stop_gradient((images, jacobians))
        distortion = Distortion.of(fixed, jacobians)
        radius = _radius(distortion)
        centre = jnp.round((distortion.low + distortion.high) * 4 / radius) / 8
        # The origin goes last. The field is 0 there.
        coordinates = [jnp.append(fixed[..., axis], 0) / radius - centre[axis] for axis in (0, 1)]
        hurst, weights = self.fan.weights(model.field.as_afbf())
        deviations = self.rays.deviations(hurst, weights) * safe.power(radius, hurst)
        deviations = nan_unless(self._resolves(distortion), deviations)
        return hurst[:1], deviations, coordinates, _shifts(images - fixed, jacobians)

    def draw(self, prepared: Any, noise: Noise) -> jax.Array:
        hurst, deviations, coordinates, shifts = prepared
        values = self.rays.sum(hurst, deviations, noise, coordinates)
        field = (values[:-1] - values[-1]).reshape(self.domain.shape)
        # The shifts are 0. They give the warp the gradient of image registration, as a rough field has no other.
        slopes = jnp.gradient(jax.lax.stop_gradient(field), *self.domain.spacing)
        return field + slopes[0] * shifts[0] + slopes[1] * shifts[1]

    def details(self) -> str:
        return f"{len(self.fan.angles)} bands of about {2 * self.resolution:,} steps"


def _shifts(moves: jax.Array, jacobians: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The small moves of the pixels that move their images by this much."""
    (a, b), (c, d) = jnp.moveaxis(jacobians, (-2, -1), (0, 1))
    determinant = a * d - b * c
    return (d * moves[..., 0] - b * moves[..., 1]) / determinant, (a * moves[..., 1] - c * moves[..., 0]) / determinant


def build(model: Warped, grid: Grid, request: Request) -> WarpedPlan:
    distortion = model._known_distortion(grid)
    refuse_strict_tolerance(request)
    if min(grid.shape) < 2:
        raise Declined("it needs at least 2 points along each axis")
    if distortion is None:
        span = max(np.ptp(np.append(axis, 0)) for axis in grid.axes())
        pixels = _TRACED_DISTORTION * span / min(grid.spacing) / 2
    else:
        pixels = float(_radius_in_pixels(distortion, grid))
    resolution = max(_LEAST_RESOLUTION, math.ceil(2 ** (math.ceil(2 * math.log2(_STEPS * pixels)) / 2)))
    if resolution > _MOST_RESOLUTION:
        raise Declined(
            f"the warped grid and the origin span {2 * pixels:,.0f} of its smallest pixels, "
            f"past the limit of {2 * _MOST_RESOLUTION // _STEPS:,}"
        )
    arcs = support(model.field.as_afbf().topothesy)
    return _plan(grid, arcs, request.precision or default_precision(arcs), request.rule, resolution)


@cached_plan
def _plan(grid: Grid, arcs: Arcs | None, precision: float, rule: str, resolution: int) -> WarpedPlan:
    fan, units = even_fan(arcs, precision, rule)
    return WarpedPlan(grid, fan, Rays(units * resolution, 1 / resolution, -np.ones(2), np.ones(2)), resolution)
