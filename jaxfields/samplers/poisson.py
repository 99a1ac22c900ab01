"""Fractional Poisson fields, with no smallest and no largest radius.

Only finitely many balls tell the points of a finite set apart. They fall into a few strata of finite mass,
which are laid end to end on a line. A unit Poisson process walks along it a chunk at a time, and each arrival
becomes a ball of its stratum, so the count needs no cap either. Every stratum is one of:

- *covering*: the balls over a given point, up to some radius;
- *octave*: those with a radius from r to 2r, and a centre within 2r of a grid;
- *large*: those larger than the ball that bounds the points and the origin, whose edge crosses it.

Coordinates are in float64 (see dense.py), since one grid holds balls of very different sizes.
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid
from jaxfields.models.poisson import FractionalPoisson, pole
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, as_float, namespace, nan_unless, to_device
from jaxfields.numerics.cache import cached
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.double import Wide, in_float64
from jaxfields.numerics.programs import control
from jaxfields.numerics.safe import with_nan_derivative
from jaxfields.numerics.special import cos_sin_twice
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined, Plan, Request
from jaxfields.samplers.dense import MAX_DENSE
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import Pin

MAX_BALLS = 2**30  # minutes on a CPU, and the counts still fit 32 bits
MAX_TESTS = 2**36  # balls × scattered points; minutes too
_UNIT_BALL = {1: 2.0, 2: math.pi}
Balls = tuple[jax.Array, jax.Array]  # centres (n, d) and radii (n,)
Total = TypeVar("Total")


class PoissonPlan(Plan):
    method: ClassVar[str] = "poisson"
    gaussian: ClassVar[bool] = False
    domain: Domain
    centre: tuple[float, ...] = eqx.field(static=True)  # of the bounding ball
    radius: float = eqx.field(static=True)
    most_balls: int = eqx.field(static=True)

    @property
    def noise_pairs(self) -> int:
        return 0

    @abc.abstractmethod
    def bounded_masses(self, hurst: Array) -> Array:
        """The mean number of balls in each stratum but the large one, at unit intensity."""

    def masses(self, hurst: Array) -> Array:
        """Of all the strata. At H = ½ only the large one is left."""
        return namespace(hurst).append((hurst != 0.5) * self.bounded_masses(hurst), self.large_mass(hurst))

    @abc.abstractmethod
    def count(self, key: jax.Array, hurst: jax.Array, masses: jax.Array) -> jax.Array: ...

    def check(self, family: Family[FractionalPoisson]) -> None:
        for model in family.known:
            balls = float(model.intensity * self.masses(model.hurst).sum())
            check_size("the mean number of balls", balls, self.most_balls, "lower the intensity, or use its limit, FBF")

    def prepare(self, model: FractionalPoisson) -> FractionalPoisson:
        return model

    def draw(self, prepared: FractionalPoisson, noise: Noise) -> jax.Array:
        counts = in_float64(_draw, self, jax.lax.stop_gradient(prepared), jax.random.key_data(noise.key()))
        return with_nan_derivative(prepared, counts)

    def covering_mass(self, hurst: Array, radius: float) -> Array:
        return _UNIT_BALL[self.domain.ndim] * radius ** (2 * hurst) / (2 * hurst)

    def large_mass(self, hurst: Array) -> Array:
        return 2 * self.domain.ndim * _UNIT_BALL[self.domain.ndim] * self.radius ** (2 * hurst) / pole(hurst)

    def covering_or_large(
        self, hurst: jax.Array, uniforms: jax.Array, large: jax.Array, over: jax.Array, up_to: jax.Array | float
    ) -> Balls:
        """Balls of the large stratum where ``large``, and otherwise ``over`` points, with radii ``up_to`` a limit."""
        ndim, log_size, depth = self.domain.ndim, jnp.log1p(-uniforms[0]), uniforms[1]
        # Past this ratio of radii a ball is a half-space, to within rounding.
        flat = -math.log(jnp.finfo(uniforms.dtype).eps) / 2
        beyond = jnp.where(hurst == 0.5, flat, jnp.minimum(-log_size / pole(hurst), flat))
        log_ratio = jnp.where(large, beyond, log_size / (2 * hurst))
        radii = jnp.where(large, self.radius, up_to) * jnp.exp(log_ratio)
        inner, outer = jnp.where(large, radii - self.radius, 0), jnp.where(large, radii + self.radius, radii)
        distances = (inner**ndim + depth * (outer**ndim - inner**ndim)) ** (1 / ndim)
        turn = cos_sin_twice(math.pi * uniforms[2]) if ndim == 2 else [jnp.where(uniforms[2] < 0.5, -1.0, 1.0)]
        around = jnp.where(large[:, None], as_float(self.centre)[None], over)
        return around + distances[:, None] * jnp.stack(turn, axis=1), radii


def _draw(plan: PoissonPlan, model: FractionalPoisson, words: jax.Array) -> jax.Array:
    masses = model.intensity * plan.masses(model.hurst)
    valid = model.is_valid() & (masses.sum() <= plan.most_balls)
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return nan_unless(valid, as_float(plan.count(key, as_float(model.hurst), jnp.where(valid, masses, 0))))


def _walk(
    key: jax.Array, masses: jax.Array, chunk: int, add: Callable[[Total, jax.Array, jax.Array], Total], total: Total
) -> Total:
    """Fold ``add(total, strata, uniforms (4, chunk))`` over the arrivals. Stratum ``len(masses)`` is past the end."""
    ends = jnp.cumsum(masses)

    def step(state: tuple[jax.Array, jax.Array, Total]) -> tuple[jax.Array, jax.Array, Total]:
        key, time, total = state
        key, own = jax.random.split(key)
        # JAX cannot lower 64-bit random numbers once the scope of float64 has closed, so two words make one.
        high, low = as_float(jax.random.bits(own, (2, 5, chunk), np.uint32))
        uniforms = jnp.minimum((high + low * 2.0**-32) * 2.0**-32, 1 - jnp.finfo(high.dtype).epsneg)
        times = time - jnp.cumsum(jnp.log1p(-uniforms[4]))
        return key, times[-1], add(total, jnp.searchsorted(ends, times, side="right"), uniforms[:4])

    return control.while_loop(lambda state: state[1] < ends[-1], step, (key, as_float(0), total))[2]


class ScatteredPlan(PoissonPlan):
    """A covering stratum for each point, then the large one. A ball counts only for the first point under it."""

    sites: Wide  # the distinct points, the origin among them
    site_of_point: jax.Array  # flat, with the origin's last

    def bounded_masses(self, hurst: Array) -> Array:
        return namespace(hurst).full(len(self.sites.high), self.covering_mass(hurst, self.radius))

    def count(self, key: jax.Array, hurst: jax.Array, masses: jax.Array) -> jax.Array:
        sites = self.sites.joined()

        def add(counts: jax.Array, strata: jax.Array, uniforms: jax.Array) -> jax.Array:
            large, owner = strata == len(sites), jnp.minimum(strata, len(sites) - 1)
            centres, radii = self.covering_or_large(hurst, uniforms, large, sites[owner], self.radius)
            index = jnp.arange(len(sites))[None]
            gaps = sum((centres[:, axis, None] - sites[None, :, axis]) ** 2 for axis in range(sites.shape[1]))
            # A ball too small to resolve still covers its own point.
            covered = (gaps < radii[:, None] ** 2) | (index == strata[:, None])
            kept = large | ((strata < len(sites)) & ~(covered & (index < strata[:, None])).any(1))
            return counts + (covered & kept[:, None]).sum(0, dtype=np.int32)

        counts = _walk(key, masses, 128, add, jnp.zeros(len(sites), np.int32))[self.site_of_point]
        return (counts[:-1] - counts[-1]).reshape(self.domain.shape)


class GridPlan(PoissonPlan):
    """Strata: balls over the origin; balls over one node only; the octaves; the large balls.

    Those of the middle two that cover the origin are dropped, since the first has them. A ball is painted as
    +1 and −1 at the ends of its run in each row, and one running sum fills all the runs in.
    """

    domain: Grid
    origin_node: tuple[int, ...] | None = eqx.field(static=True)

    def octaves(self) -> np.ndarray:
        """The edges of the octaves. A ball under half a step wide covers one node at most."""
        least = min(min(self.domain.spacing) / 2, self.radius)
        return np.minimum(least * 2.0 ** np.arange(math.ceil(math.log2(self.radius / least)) + 2), self.radius)

    def bounded_masses(self, hurst: Array) -> Array:
        grid, edges, xp = self.domain, self.octaves(), namespace(hurst)
        power = 1 - pole(hurst) - grid.ndim  # 2H − d, but never 0
        volumes = np.prod(_extent(grid) + 2 * edges[1:, None], axis=1)
        covering = self.covering_mass(hurst, self.radius), grid.size * self.covering_mass(hurst, edges[0])
        return xp.hstack([*covering, volumes * xp.diff(edges**power) / power])

    def count(self, key: jax.Array, hurst: jax.Array, masses: jax.Array) -> jax.Array:
        grid, edges, last = self.domain, as_float(self.octaves()), len(masses) - 1
        corner, spacing, extent = (as_float(row)[None] for row in (grid.origin, grid.spacing, _extent(grid)))
        power = 2 * hurst - grid.ndim

        def add(total: tuple[jax.Array, ...], strata: jax.Array, uniforms: jax.Array) -> tuple[jax.Array, ...]:
            runs, singles, at_origin = total
            node = jnp.minimum((uniforms[3] * grid.size).astype(np.int32), grid.size - 1)
            single, large = strata == 1, strata == last
            over = single[:, None] * (corner + spacing * jnp.stack(jnp.unravel_index(node, grid.shape), axis=1))
            up_to = jnp.where(single, edges[0], self.radius)
            centres, radii = self.covering_or_large(hurst, uniforms, large, over, up_to)

            octave = (strata >= 2) & (strata < last)
            level = jnp.clip(strata - 2, 0, len(edges) - 2)
            low, high, margin = (edges**power)[level], (edges**power)[level + 1], edges[level + 1, None]
            radii = jnp.where(octave, jnp.exp(jnp.log(low + uniforms[0] * (high - low)) / power), radii)
            in_box = corner - margin + uniforms[1 : 1 + grid.ndim].T * (extent + 2 * margin)
            centres = jnp.where(octave[:, None], in_box, centres)

            on_origin = (strata == 0) | ((centres**2).sum(1) < radii**2)
            kept = (strata == 0) | large | ((strata < last) & ~on_origin)
            runs = _paint(runs, (centres - corner) / spacing, radii[:, None] / spacing, kept & ~single)
            singles = singles.at[node].add((kept & single).astype(np.int32))
            return runs, singles, at_origin + (kept & on_origin).sum(dtype=np.int32)

        rows, columns = (1, *grid.shape)[-2:]
        empty = tuple(jnp.zeros(size, np.int32) for size in ((rows, columns + 1), grid.size, ()))
        runs, singles, at_origin = _walk(key, masses, int(np.clip(grid.size, 128, 2048)), add, empty)
        field = (jnp.cumsum(runs, axis=1)[:, :-1].ravel() + singles - at_origin).reshape(grid.shape)
        # Painting misses balls below the resolution of the coordinates, which cover the origin alone.
        return field if self.origin_node is None else field.at[self.origin_node].set(0)


def _extent(grid: Grid) -> np.ndarray:
    return (np.array(grid.shape) - 1) * grid.spacing


def _paint(runs: jax.Array, centres: jax.Array, radii: jax.Array, kept: jax.Array) -> jax.Array:
    """Mark the runs of ellipses whose centres and radii ``(n, d)`` are in steps of the grid."""
    rows, end = len(runs), runs.shape[1] - 1
    row_centre, row_radius = (centres[:, 0], radii[:, 0]) if centres.shape[1] == 2 else (jnp.zeros(len(kept)), 0.5)

    def index(position: jax.Array, limit: int) -> jax.Array:
        return jnp.clip(jnp.ceil(position), 0, limit).astype(np.int32)

    first = index(row_centre - row_radius, rows)
    heights = jnp.where(kept, index(row_centre + row_radius, rows) - first, 0)

    def add_row(step: jax.Array, runs: jax.Array) -> jax.Array:
        row, weight = first + step, (step < heights).astype(np.int32)
        half = radii[:, -1] * safe.sqrt(1 - ((row - row_centre) / row_radius) ** 2)
        runs = runs.at[row, index(centres[:, -1] - half, end)].add(weight, mode="drop")
        return runs.at[row, index(centres[:, -1] + half, end)].add(-weight, mode="drop")

    return control.fori_loop(heights.max(), add_row, runs)


def _bounding_ball(points: np.ndarray) -> tuple[tuple[float, ...], float]:
    low, high = np.minimum(points.min(0), 0), np.maximum(points.max(0), 0)
    return tuple(((low + high) / 2).tolist()), float(np.linalg.norm(high - low) / 2) or 1.0


def build_grid(family: Family[FractionalPoisson], grid: Grid, request: Request) -> GridPlan:
    pin = Pin(grid)
    corners = grid.origin + np.outer([0, 1], _extent(grid))
    return GridPlan(grid, *_bounding_ball(corners), MAX_BALLS, pin.nearest if pin.anchors is None else None)


def build_scattered(family: Family[FractionalPoisson], domain: Domain, request: Request) -> ScatteredPlan:
    if domain.size > MAX_DENSE:
        raise Declined(f"{domain.size:,} scattered points are past its limit of {MAX_DENSE:,}; a Grid may be larger")
    return _scattered_plan(domain)


@cached(most=6)
def _scattered_plan(domain: Domain) -> ScatteredPlan:
    points = np.concatenate([domain.points().reshape(-1, domain.ndim), np.zeros((1, domain.ndim))])
    sites, site_of_point = np.unique(points, axis=0, return_inverse=True)
    most = min(MAX_BALLS, MAX_TESTS // len(sites))
    return ScatteredPlan(domain, *_bounding_ball(sites), most, Wide.of(sites), to_device(site_of_point.ravel()))
