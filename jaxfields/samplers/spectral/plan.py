"""The split-spectral plan: low frequencies as waves, the middle on a torus, the rest from the variogram."""

import math
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.domains import Grid, rounded_up
from jaxfields.models.afbf import AFBF, AngularModel, probed_values
from jaxfields.models.angles.base import Constant
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.base import Model, VariogramModel
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, to_device
from jaxfields.numerics.cache import cached
from jaxfields.numerics.fourier import fast_even_size, torus_field
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands.fan import topothesy_shape
from jaxfields.samplers.base import Limits, corner
from jaxfields.samplers.error_estimate import ApproximatePlan
from jaxfields.samplers.pinning import Pin, PinnedPlan
from jaxfields.samplers.spectral.middle import Torus
from jaxfields.samplers.spectral.waves import Pair, Waves, deviations
from jaxfields.samplers.torus import MAX_TORUS, check_on_grid, check_torus, grid_steps


@serialisable
class Sizes(NamedTuple):
    """The sizes that trade time for accuracy."""

    padding: float  # of the torus, as a fraction of the grid's longer side
    cycles: float  # the waves' top frequency times the padding: how fully the torus's covariance dies out
    directions: float  # of the waves, relative to the fewest that resolve them
    short_lag: int  # the reach of the correction, in pixels
    error: float  # the largest to expect on the models that it is first choice for; see docs/methods/spectral.md


LIGHT, DETAILED, FINEST = Sizes(0.25, 30, 1, 20, 2e-3), Sizes(0.35, 72, 2, 32, 3e-3), Sizes(0.8, 120, 3, 48, 1e-3)


def _harmonics(field: AFBF) -> float:
    functions = field.hurst, field.topothesy
    series = all(isinstance(function, Constant | Fourier) for function in functions)
    return max(function.harmonics() for function in functions) if series else math.inf


def _log_spacing(field: AFBF, grid: Grid) -> float:
    """In pixels the topothesy is c·spacing^2h, which is sharply peaked if h varies and the spacing is far from 1."""
    return 0.0 if field.hurst.is_constant else math.log(min(grid.spacing))


def tunings_for(field: AFBF, grid: Grid) -> list[Sizes]:
    """The tunings to try, in order. They follow the model's structure alone."""
    light = _harmonics(field) == 1 and -7 < _log_spacing(field, grid) < 1  # where LIGHT was measured to hold
    return [LIGHT, DETAILED, FINEST] if light else [DETAILED, FINEST]


def _is_gentle(field: AFBF, grid: Grid) -> bool:
    """A short series cannot be peaked while it stays in range, unless the spacing spreads it by more than e⁴."""
    if _harmonics(field) > 2:
        return False
    log_spacing = _log_spacing(field, grid)
    return bool(np.ptp(probed_values(field.hurst)) * max(2 * log_spacing, -log_spacing) < 4)


class SpectralPlan(PinnedPlan, ApproximatePlan):
    method: ClassVar[str] = "spectral"
    lattice: tuple[int, ...] = eqx.field(
        static=True
    )  # the grid rounded up, and refined until its cells are about square
    steps: jax.Array  # of the lattice
    waves: Waves
    torus: Torus
    tuning: Sizes = eqx.field(static=True)

    @property
    def unpinned_pairs(self) -> int:
        return self.torus.weights.size + self.waves.pairs

    def _variances(self, model: AngularModel) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        low, middle = self.waves.variances(model.as_afbf()), self.torus.variances(model.as_afbf())
        tables = self.torus.lag_tables
        lags = tables.lags()
        fraction = np.hypot(lags[..., 0], lags[..., 1]) / tables.reach
        inside = fraction < 1
        exact = jnp.zeros(inside.shape).at[inside].set(model.variogram_at(as_float(lags[inside]) * self.steps))
        # What the first two parts miss is the variogram of the highest frequencies, which soon levels off.
        missing = exact - self.waves.short_variogram(low) - self.torus.short_variogram(middle)
        # The outer ring gives the sill, and the taper falls to 0 across it.
        ring = inside & (fraction > 0.7)
        sill = (missing * ring).sum() / ring.sum()
        taper = inside * scipy.special.erfc((fraction - 0.75) / 0.12) / 2
        rest = tables.lattice_spectrum((sill - missing) * (taper / math.prod(self.torus.shape)))
        return low, jnp.maximum(middle + rest, 0)

    def prepare_unpinned(self, model: AngularModel) -> tuple[Pair, jax.Array]:
        low, spectrum = self._variances(model)
        return deviations(low), safe.sqrt(spectrum)

    def draw_unpinned(self, prepared: tuple[Pair, jax.Array], noise: Noise) -> jax.Array:
        low, amplitudes = prepared
        rows, columns = self.lattice
        periodic = torus_field(amplitudes, noise, 0, self.torus.shape)
        field = periodic[:rows, :columns] + self.waves.draw(low, noise, amplitudes.size)
        return corner(jax.lax.slice(field, (0, 0), field.shape, _refinement(self.domain)), self.domain)

    def enclosing(self) -> Self:
        # The tables hold the spacing, so that another one compiles nothing either.
        whole = Grid(rounded_up(self.domain).shape, _refinement(self.domain))
        return replace(self, domain=whole) if self.pin.anchors is None else self

    def check_lags(self, lags: np.ndarray) -> None:
        check_on_grid(self.domain, lags, wraps=False)

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        assert isinstance(model, AngularModel)
        low, spectrum = self._variances(model)
        pixels, on_grid = grid_steps(self.domain, lags.reshape(-1, 2), wraps=False)
        whole = jnp.where(pixels[:, 1:] < 0, -pixels, pixels) * np.array(_refinement(self.domain))
        total = self.waves.variogram(low, whole) + self.torus.variogram(spectrum, whole.astype(int))
        return jnp.where(on_grid, total, jnp.nan).reshape(lags.shape[:-1])

    def error(self, model: Model, tolerance: float) -> float:
        assert isinstance(model, AngularModel)
        sure = self.tuning.error <= tolerance and self.tuning in tunings_for(model.as_afbf(), self.domain)
        return 0.0 if sure and _is_gentle(model.as_afbf(), self.domain) else super().error(model, tolerance)

    def sensitive(self, model: AngularModel) -> Limits:
        return {} if self.tolerance is None else topothesy_shape(model)

    def details(self) -> str:
        return "a {}×{} torus and {:,} waves".format(*self.torus.shape, self.waves.lag_tables.sine0.shape[1])


def _refinement(grid: Grid) -> list[int]:
    """Windows and corrections are round in pixels. They suit the field only where pixels are about square."""
    return [round(step / min(grid.spacing)) for step in grid.spacing]


@cached(most=6)
def tuned_plan(grid: Grid, tuning: Sizes, jumps: bool, largest_torus: int = MAX_TORUS) -> SpectralPlan:
    lattice, waves, torus = _tables(rounded_up(grid), tuning, jumps, largest_torus)
    return SpectralPlan(grid, Pin(grid), lattice.shape, to_device(lattice.spacing), waves, torus, tuning)


@cached(most=6)
def _tables(grid: Grid, tuning: Sizes, jumps: bool, largest_torus: int) -> tuple[Grid, Waves, Torus]:
    shape = [(size - 1) * factor + 1 for size, factor in zip(grid.shape, _refinement(grid), strict=True)]
    padding = tuning.padding * max(shape) + 2.4 * tuning.short_lag
    check_torus([size + padding for size in shape], largest_torus)
    lattice = Grid(shape, np.divide(grid.spacing, _refinement(grid)).tolist())
    rows, columns = (fast_even_size(size + padding) for size in shape)
    top = tuning.cycles / min(rows - shape[0], columns - shape[1])
    # The fastest wave at the longest lag turns through top × lag radians, which the directions must resolve.
    directions = math.ceil(tuning.directions * (0.45 * top * max(math.hypot(*shape), padding) + 20))
    waves = Waves(lattice, top, directions, tuning.short_lag)
    torus = Torus((rows, columns), lattice.spacing, top, tuning.short_lag, jumps)
    return lattice, waves, torus
