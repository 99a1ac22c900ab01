"""Turning bands for any density: ``X(x) = Σ_k Y_k(x·u_k)``, where Y_k has the spectrum along the direction u_k.

Nothing repeats and nothing is interpolated, so the error is bounded at every lag from the points' spacing up.
It comes from the finite number of lines, and is about the largest share of the variance that one line holds.
"""

import functools
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.domains import Domain, Grid, corners, typical_step
from jaxfields.models.base import DensityModel, Model, VariogramModel
from jaxfields.models.transform import rays
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, matmul, to_device
from jaxfields.numerics.cache import cached
from jaxfields.numerics.double import in_float64
from jaxfields.numerics.notices import Refusal
from jaxfields.numerics.programs.batching import accumulate
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.sites import PointsPin
from jaxfields.samplers.base import Declined, Limits, Request, held
from jaxfields.samplers.error_estimate import ApproximatePlan, noting_measured, relative_errors
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import Pin, Regression
from jaxfields.samplers.ranges import parameter_names
from jaxfields.samplers.scattered import lines

# By dimension, the first count to try and the most. The first serves lengths that differ up to about fourfold.
LINES = {1: (1, 1), 2: (1024, 8192), 3: (2048, 16384)}
_ISOTROPIC_LINES = 384  # in the plane; each then holds half the default tolerance of the variance
# Rounding to a step changes a smooth field's variogram by d / 6 · (step / lag)²: 1.3e-3 here, in the plane.
_STEPS_TO_NEIGHBOUR = 16
_FINEST = 256  # steps to a neighbour, which serve a smooth field whose lengths differ thirtyfold
_SHORT = 3  # resolutions; an error at a shorter lag is put down to the steps
_HOPELESS = 0.5  # an error this large is not the lines': the function is no covariance
# By dimension, the least and the most steps of a line. The most take about a second, and are exact in float32.
STEPS = {1: (2**20, 2**22), 2: (2**13, 2**17), 3: (2**12, 2**16)}
_LINES_AT_ONCE = 8  # are transformed together, which fills a CPU's vectors
_CELLS = 2**14  # in the plane, one then spans 4 kB of the longest line; 16 bits sort in linear time
_PROBES = 2048  # lags at which the error is computed; they cost less than compiling does
_MARGIN = 0.8  # other lags than the probes may err a little more

Group = tuple[jax.Array, lines.Spectra, jax.Array, jax.Array]  # some lines' directions, spectra, waves and noise


class Spreads(NamedTuple):
    spectra: lines.Spectra  # in units of gain²
    gain: jax.Array
    stationary: jax.Array
    constant: jax.Array  # the standard deviation of the waves that are too long to vary
    regression: Regression | None


class Worst(NamedTuple):
    error: float
    lag: float  # its length


class LinesPlan(ApproximatePlan):
    method: ClassVar[str] = "lines"
    domain: Domain
    coordinates: list[jax.Array]  # in steps, from the middle; cell by cell, so that a line is read in cache
    ranks: jax.Array  # of the domain's shape: where each point is among the coordinates
    units: jax.Array  # (lines, d)
    pin: Pin | None  # unless the model is known to be stationary
    length: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    resolution: float = eqx.field(static=True)  # the shortest lag that is held to the tolerance

    @property
    def _circle_pairs(self) -> int:
        return len(self.units) * lines.circle_pairs(self.steps)

    @property
    def noise_pairs(self) -> int:
        return self._circle_pairs + lines.wave_pairs(len(self.units)) + 1

    def details(self) -> str:
        step = self.length / self.steps
        return f"{len(self.units)} lines with steps of {step:.3g}, for lags from {self.resolution:.3g}"

    def check(self, family: Family[DensityModel]) -> None:
        if self.pin is None and not family.model.is_stationary():
            raise Refusal("needs-plan", "this plan was built for a stationary model", "build one for this model")

    def _spectra(self, model: DensityModel) -> lines.Spectra:
        return lines.spectra(model, self.domain.ndim, len(self.units), self.length, self.steps)

    def _levels(self, model: DensityModel) -> Spreads:
        spectra, origin = self._spectra(model), jnp.zeros(self.domain.ndim)
        total, variance = lines.total_variance(spectra, self.steps), model.covariance_at(origin, origin)
        unit = jax.lax.stop_gradient(total)  # so that float32 holds the variances in any unit
        scaled = jax.tree.map(lambda part: part / unit, spectra)
        return Spreads(scaled, jnp.sqrt(unit), variance > 0, safe.sqrt((variance - total) / unit), None)

    def prepare(self, model: DensityModel) -> Spreads:
        prepared = in_float64(LinesPlan._levels, self, model)
        return prepared._replace(regression=None if self.pin is None else self.pin.regression(model))

    def _groups(self, spectra: lines.Spectra, waves: jax.Array, starts: jax.Array) -> Group:
        size = math.gcd(len(self.units), _LINES_AT_ONCE)
        return jax.tree.map(lambda part: part.reshape(-1, size, *part.shape[1:]), (self.units, spectra, waves, starts))

    def draw(self, prepared: Spreads, noise: Noise) -> jax.Array:
        waves, middle = lines.draw_waves(prepared.spectra, noise, self._circle_pairs)
        starts = jnp.arange(len(self.units), dtype=np.uint32) * np.uint32(lines.circle_pairs(self.steps))
        draw_line = functools.partial(lines.draw_line, lines.LineCircle.of(prepared.spectra, self.steps), noise)

        def read(total: jax.Array, line: tuple[jax.Array, jax.Array]) -> jax.Array:
            place = jnp.asarray(sum(part * along for part, along in zip(line[0], self.coordinates, strict=True)))
            step = (place + self.steps / 2).astype(np.int32)
            return total + line[1].at[step].get(mode="promise_in_bounds", wrap_negative_indices=False)

        def add(total: jax.Array, group: Group) -> jax.Array:
            units, spectra, waves, starts = group
            drawn = jax.vmap(draw_line)(spectra, waves, starts)
            # A loop of its own: unrolled, XLA would not vectorise the reading, and would redo a line for each point.
            return accumulate(jax.checkpoint(read), total, (units, drawn))

        groups = self._groups(prepared.spectra, waves, starts)
        field = prepared.gain * accumulate(jax.checkpoint(add), jnp.zeros(self.domain.size), groups)[self.ranks]
        normal = noise.pairs(self.noise_pairs - 1, ()).real
        stationary = field + prepared.gain * (middle + prepared.constant * normal)
        if self.pin is None:
            return stationary
        return jnp.where(prepared.stationary, stationary, self.pin.apply(field, prepared.regression, normal))

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        """The mean over positions. It is NaN at lags longer than the lines."""
        return in_float64(LinesPlan._variogram, self, model, lags)

    def _variogram(self, model: DensityModel, lags: jax.Array) -> jax.Array:
        spectra, steps = self._spectra(model), lags * (self.steps / self.length)
        circle = lines.LineCircle.of(spectra, self.steps)

        def add(total: jax.Array, line: tuple[jax.Array, lines.Spectra, jax.Array]) -> jax.Array:
            return total + lines.line_variogram(circle, line[1], line[2], jnp.abs(matmul(steps, line[0])))

        total = accumulate(add, jnp.zeros(lags.shape[:-1]), (self.units, spectra, lines.wave_variograms(spectra)))
        return jnp.where(safe.norm(steps) <= self.steps, total, jnp.nan)

    def worst(self, model: DensityModel) -> Worst:
        geometry = tuple(np.ptp(corners(self.domain), axis=0)), self.resolution, self.length, self.steps
        return _worst(model, len(self.units), *geometry)

    def error(self, model: Model, tolerance: float) -> float:
        assert isinstance(model, DensityModel)
        return self.worst(model).error

    def sensitive(self, model: DensityModel) -> Limits:
        names = [name for name in parameter_names(model) if name not in ("scale", "topothesy")]
        return held(model, *names) if self.tolerance else {}


@cached(most=256)
def _worst(
    model: DensityModel, count: int, sides: tuple[float, ...], resolution: float, length: float, steps: int
) -> Worst:
    """The largest relative error at lags within a box: half spread evenly, and half evenly in their log."""
    random = np.random.default_rng(0)
    lags = random.uniform(-1, 1, (_PROBES, len(sides))) * sides
    sizes = np.linalg.norm(lags, axis=1, keepdims=True) + 1e-9 * resolution
    shrunk = np.maximum(sizes * (resolution / sizes) ** random.random(sizes.shape), resolution)
    lags[::2] *= (shrunk / sizes)[::2]
    # The error does not depend on the points, so a plan without them keeps them out of the cache.
    units = to_device(rays(len(sides), count)[0])
    bare = LinesPlan(
        Grid((1,) * len(sides)), [], to_device(np.zeros(0, np.int32)), units, None, length, steps, resolution
    )
    errors = relative_errors(model, bare, as_float(lags))
    index = np.argmax(np.asarray(errors))
    return Worst(float(np.asarray(errors)[index]), float(np.linalg.norm(lags[index])))


def _neighbour_distance(domain: Domain) -> float:
    """The median distance from a point to its nearest neighbour. A subset gives it, since it scales with the count."""
    if isinstance(domain, Grid):
        return typical_step(domain)
    points = domain.points().reshape(-1, domain.ndim)
    chosen = points[np.random.default_rng(0).permutation(len(points))[: 2**15]] - corners(domain)[0]
    distances = np.asarray(scipy.spatial.KDTree(chosen).query(chosen[:_PROBES], k=[2])[0])
    distances = distances[(distances > 0) & np.isfinite(distances)]
    return float(np.median(distances)) * (len(chosen) / len(points)) ** (1 / domain.ndim) if len(distances) else 0.0


def _cell_order(points: np.ndarray) -> np.ndarray:
    """An order that keeps together the points of each small cell of the cube from −½ to ½."""
    side = int(_CELLS ** (1 / points.shape[1]))
    cells = np.ravel_multi_index(tuple(((points.T + 0.5) * side).astype(int)), (side,) * points.shape[1], mode="clip")
    return np.argsort(cells.astype(np.uint16), kind="stable")


@cached(most=6)
def _plan(domain: Domain, count: int, fineness: int, pinned: bool) -> LinesPlan:
    box = corners(domain)
    # A little longer than the diagonal, so that no rounding reads past a line's end.
    length = 1.001 * float(np.linalg.norm(box[1] - box[0])) or 1.0
    neighbour = _neighbour_distance(domain) or length
    wanted = np.clip(fineness * length / neighbour, *STEPS[domain.ndim])
    steps = lines.COARSE * scipy.fft.next_fast_len(math.ceil(wanted / lines.COARSE), real=True)
    points = (domain.points().reshape(-1, domain.ndim) - box.mean(0)) / length
    order, ranks = _cell_order(points), np.empty(domain.size, np.int32)
    ranks[order] = np.arange(domain.size)
    places = [to_device(axis[order] * steps) for axis in points.T], to_device(ranks.reshape(domain.shape))
    pin = None if not pinned else Pin(domain) if isinstance(domain, Grid) else PointsPin(domain)
    resolution = min(max(neighbour, fineness * length / steps), length / 2)
    return LinesPlan(domain, *places, to_device(rays(domain.ndim, count)[0]), pin, length, steps, resolution)


def build(family: Family[DensityModel], domain: Domain, request: Request) -> LinesPlan:
    """Add lines, or shorten the steps if the error is at a short lag, until the tolerance is met."""
    tolerance = request.tolerance
    count, most = LINES[domain.ndim]
    fineness = _STEPS_TO_NEIGHBOUR
    pinned = not family.model.is_stationary()
    if domain.ndim == 2 and family.model.quadrature_hints().isotropic:
        count = _ISOTROPIC_LINES
    while True:
        plan = _plan(domain, count, fineness, pinned)
        if tolerance is None or not family.known:
            return plan
        found = [plan.worst(member) for member in family.known]
        worst = max(found)._replace(error=family.largest(each.error for each in found))
        finer = worst.lag < _SHORT * plan.resolution and fineness < _FINEST
        last = not finer and count >= most
        if worst.error <= tolerance * (1 if last else _MARGIN):
            return noting_measured(plan, worst.error)
        if last or not worst.error < _HOPELESS:
            raise Declined(f"its variogram error is {worst.error:.2g}, so pass a larger tolerance to jaxfields.plan")
        # Every trial is compiled, so go straight to what the error's rate of fall calls for.
        excess = worst.error / (_MARGIN * tolerance)
        if finer:
            fineness = min(fineness * 2 ** math.ceil(math.log2(excess) / 2), _FINEST)
        else:
            count = min(2 ** math.ceil(math.log2(count * excess)), most)
