"""Warped fields by turning bands, read at the warped points (Polisano and others, Eq. 5.5).

Interpolating an image would smooth it. Here each path is finely sampled, and each pixel reads its nearest step.
By self-similarity the paths cover a unit box, which is scaled to the warped grid when the warp is known. So
the warp may be traced.
"""

import math
from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.afbf import AngularModel
from jaxfields.models.base import Model, VariogramModel
from jaxfields.models.local.warped import Distortion, Warped
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayT, Truth, as_float, matmul, namespace, nan_unless, to_device
from jaxfields.numerics.cache import cached
from jaxfields.numerics.programs.compiling import JittedFunction
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.fan import Arcs, Fan, Support, gaps_for
from jaxfields.samplers.bands.grid import NARROW
from jaxfields.samplers.bands.rays import Rays, even_fan
from jaxfields.samplers.base import DEFAULT_TOLERANCE, Declined, Limits, Request, held, nested
from jaxfields.samplers.error_estimate import ApproximatePlan, probe_pixels, refined
from jaxfields.samplers.family import Family
from jaxfields.samplers.local.levels import refuse_strict_tolerance

# Steps of a path to the most compressed pixel: what a plan is built for, and the fewest that it will serve.
_STEPS, _LEAST_STEPS = 12, 4
# Rounding was found to miss a step's variance by this much, over the number of steps. Along the stripes of a narrow
# cone a pixel projects to few steps, so there it is the second figure over that number and over the cone's width.
_ROUNDING_ERROR, _IN_A_CONE = 0.12, 0.3
_LEAST_RESOLUTION = 2**12  # shorter paths would hardly save time
_MOST_RESOLUTION = 2**19  # beyond it, float32 coordinates are too coarse to tell the steps apart
_TRACED_DISTORTION = 2.5  # of the warped grid's span to its smallest pixel, as in a conformal turn by a radian


@serialisable
class Box(NamedTuple):
    """The square that the paths cover, in the warped plane."""

    radius: Array  # half its side
    centre: Array  # in radii

    @classmethod
    def around(cls, distortion: Distortion) -> "Box":
        """In quarter octaves and eighths, so that a small change of warp seldom moves the paths."""
        xp = namespace(distortion)
        # The 7% is room for rounding the centre.
        radius = 2 ** (xp.ceil(4 * xp.log2(1.07 * (distortion.high - distortion.low).max() / 2)) / 4)
        return cls(radius, xp.round((distortion.low + distortion.high) * 4 / radius) / 8)

    def inside(self, points: ArrayT) -> ArrayT:
        return points / self.radius - self.centre

    def pixels(self, distortion: Distortion, grid: Grid) -> Array:
        """The radius in units of the most compressed pixel."""
        return self.radius / (distortion.least_stretch * min(grid.spacing))


class Placed(NamedTuple):
    hurst: jax.Array  # of each path, or (1,) for all
    deviations: jax.Array  # of each path's step
    coordinates: list[jax.Array]  # in the box, of the flattened grid and then the origin, where the field is 0
    shifts: tuple[jax.Array, jax.Array]


class WarpedPlan(ApproximatePlan):
    method: ClassVar[str] = "bands"
    domain: Grid
    fan: Fan
    rays: Rays
    home: Box  # of the warp that the plan was built for
    resolution: int = eqx.field(static=True)  # steps from the box's centre to its side

    @property
    def noise_pairs(self) -> int:
        return self.rays.paths.pairs

    def check(self, family: Family[Warped]) -> None:
        self.fan.check(_fields(family))
        if not all(self._resolves(Box.around(each), each) for each in _distortions(family, self.domain)):
            raise ValueError("warp distorts the grid more than this plan's paths resolve; plan from this model")

    def _resolves(self, box: Box, distortion: Distortion) -> Truth:
        return self.resolution >= _LEAST_STEPS * box.pixels(distortion, self.domain)

    def _box(self, distortion: Distortion) -> Box:
        """The plan's own box while it serves, so that the field moves with the warp and does not jump."""
        fits = (jnp.abs(self.home.inside(jnp.stack([distortion.low, distortion.high]))) < 1).all()
        fits &= self._resolves(self.home, distortion)
        return jax.tree.map(lambda home, own: jnp.where(fits, home, own), self.home, Box.around(distortion))

    def prepare(self, model: Warped) -> Placed:
        images, jacobians = model.images_at(self.domain)
        fixed, jacobians = jax.lax.stop_gradient((images, jacobians))
        distortion = Distortion.of(fixed, jacobians)
        box = self._box(distortion)
        coordinates = [jnp.append(fixed[..., axis], 0) / box.radius - box.centre[axis] for axis in (0, 1)]
        hurst, weights = self.fan.weights(model.field.as_afbf())
        deviations = self.rays.deviations(hurst, weights) * safe.power(box.radius, hurst)
        deviations = nan_unless(self._resolves(box, distortion), deviations)
        hurst = hurst[:1] if model.field.as_afbf().hurst.is_constant else hurst
        return Placed(hurst, deviations, coordinates, _shifts(images - fixed, jacobians))

    def draw(self, prepared: Placed, noise: Noise) -> jax.Array:
        hurst, deviations, coordinates, shifts = prepared
        values = self.rays.sum(hurst, deviations, noise, coordinates)
        field = (values[:-1] - values[-1]).reshape(self.domain.shape)
        # The shifts are 0. They give the warp the gradient of image registration, as a rough field has no other.
        slopes = jnp.gradient(jax.lax.stop_gradient(field), *self.domain.spacing)
        return field + slopes[0] * shifts[0] + slopes[1] * shifts[1]

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        assert isinstance(model, Warped)
        matrix, radius = (
            as_float(model.affine_warp().matrix),
            self._box(Distortion.of(*model.images_at(self.domain))).radius,
        )
        hurst, weights = self.fan.weights(model.field.as_afbf())
        return self.rays.mean_variogram(hurst, weights * safe.power(radius, 2 * hurst), matmul(lags, matrix.T) / radius)

    def error(self, model: Model, tolerance: float) -> float:
        return self.measured(_measure, model)

    def sensitive(self, model: Warped) -> Limits:
        limits = nested("field", self.fan.sensitive(_fields(Family((model,))).model, self.tolerance))
        return limits | (held(model, "warp") if self.tolerance else {})

    def remedy(self) -> str:
        return (
            "the error is in steps of about a pixel, which are rounded. Plan from this model with a finer precision, "
            'or use method="cholesky" on up to 5,000 points. To accept it, give jaxfields.plan a larger tolerance'
        )

    def details(self) -> str:
        return f"{len(self.fan.angles)} bands of about {2 * self.resolution:,} steps"


def _fields(family: Family[Warped]) -> Family[AngularModel]:
    return family.map(lambda member: member.field if isinstance(member.field, AngularModel) else member.field.as_afbf())


def _distortions(family: Family[Warped], grid: Grid) -> list[Distortion]:
    """What each member's warp does to the grid; none if the warp is traced."""
    warps = family.each(lambda member: member.warp)
    return [cast(Distortion, replace(family.model, warp=warp).known_distortion(grid)) for warp in warps]


@cached(most=64)
def _measure(model: Warped, plan: WarpedPlan) -> float:
    grid = plan.domain
    points = probe_pixels(grid) * grid.spacing + grid.origin
    return float(_largest_error(model, plan, _distortions(Family((model,)), grid)[0], points))


@JittedFunction
def _largest_error(model: Warped, plan: WarpedPlan, distortion: Distortion, points: jax.Array) -> jax.Array:
    """The largest relative error in the variance of the difference between pairs of ``points`` ``(2, n, 2)``."""
    box, field = plan._box(distortion), model.field.as_afbf()
    x, y = jax.vmap(jax.vmap(lambda point: as_float(model.warp(point))))(points)
    hurst, weights = plan.fan.weights(field)
    drawn = plan.rays.pair_variogram(hurst, weights * safe.power(box.radius, 2 * hurst), box.inside(x), box.inside(y))
    exact = model.field.variogram_at(x - y)
    return jnp.where(exact > 0, jnp.abs(drawn / exact - 1), 0).max()


def _shifts(moves: jax.Array, jacobians: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The small moves of the pixels that move their images by this much."""
    (a, b), (c, d) = jnp.moveaxis(jacobians, (-2, -1), (0, 1))
    determinant = a * d - b * c
    return (d * moves[..., 0] - b * moves[..., 1]) / determinant, (a * moves[..., 1] - c * moves[..., 0]) / determinant


def build(family: Family[Warped], grid: Grid, request: Request) -> WarpedPlan:
    refuse_strict_tolerance(request)
    if min(grid.shape) < 2:
        raise Declined("it needs at least 2 points along each axis")
    home, pixels = _home(_distortions(family, grid), grid)
    resolution = max(_LEAST_RESOLUTION, math.ceil(2 ** (math.ceil(2 * math.log2(_STEPS * pixels)) / 2)))
    if resolution > _MOST_RESOLUTION:
        raise Declined(
            f"the warped grid and the origin span {2 * pixels:,.0f} of its smallest pixels, "
            f"past the limit of {2 * _MOST_RESOLUTION // _STEPS:,}; move the grid, or the warp's image, to the origin"
        )
    cover = Support.of(_fields(family))
    half = request.tolerance and request.tolerance / 2  # the other half is left for rounding
    precision = request.precision or cover.precision(half)
    if half and request.precision is None:
        steps = max(_ROUNDING_ERROR, _IN_A_CONE / cover.narrowest) / (2 * half)
        resolution = max(resolution, math.ceil(2 ** (math.ceil(4 * math.log2(steps * pixels)) / 4)))
        if cover.narrowest < NARROW and not cover.moves:
            # The half gap keeps the count from depending on the last digit.
            precision = cover.narrowest / (math.ceil(gaps_for(half)) - 0.5)

    def finer(factor: int) -> WarpedPlan:
        plan = _plan(grid, cover.arcs, precision, request.rule, min(factor * resolution, _MOST_RESOLUTION))
        return replace(plan, home=Box(*map(to_device, home)), fan=plan.fan.chosen_for(cover, half))

    # The steps above were fitted at the default tolerance, where a traced model must get the same plan as its values.
    measured = family.varies or (request.tolerance != DEFAULT_TOLERANCE and request.precision is None)
    return refined(finer(1), finer, family, request.tolerance) if measured else finer(1)


def _home(distortions: list[Distortion], grid: Grid) -> tuple[Box, float]:
    """The box that holds all these warped grids, and its radius in the most compressed of their pixels."""
    if not distortions:
        span = max(np.ptp(np.append(axis, 0)) for axis in grid.axes())
        # No warped grid fits in a box whose radius is NaN.
        return Box(np.array(np.nan), np.zeros(2)), _TRACED_DISTORTION * span / min(grid.spacing) / 2
    low, high, determinants, stretches = map(np.array, zip(*distortions, strict=True))
    whole = Distortion(low.min(0), high.max(0), determinants[0], stretches.min())
    home = Box.around(whole)
    return home, float(home.pixels(whole, grid))


@cached(most=6)
def _plan(grid: Grid, arcs: Arcs | None, precision: float, rule: str, resolution: int) -> WarpedPlan:
    fan, units = even_fan(arcs, precision, rule)
    rays = Rays(units * resolution, 1 / resolution, -np.ones(2), np.ones(2))
    return WarpedPlan(grid, fan, rays, Box(np.array(np.nan), np.zeros(2)), resolution)
