"""The posterior of a field, given an image or a volume with holes and even noise.

The image lies on a padded torus. Conjugate gradients fill its gaps with the values that make the whole most likely.
The estimate is then one Wiener filter, which also deblurs and refines. A sample is that estimate plus the error that
the same steps make on a simulated image (Matheron's rule).
"""

import functools
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.lattice.amplitude import Adapted, adapt, repeated
from jaxfields.conditioning.lattice.instrument import Instrument
from jaxfields.conditioning.lattice.pooling import Pooling
from jaxfields.conditioning.lattice.torus import Gaps, convolve, eigenvalues, without_mean
from jaxfields.conditioning.posterior import MeanAndVariance, if_converged
from jaxfields.conditioning.solver import MEAN_TOLERANCE, VARIANCE_WORDS, solve
from jaxfields.domains import Grid
from jaxfields.models.base import DensityModel
from jaxfields.models.spectra.folding import Folding, folding_for
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, Numbers, as_float, float_dtype, nan_unless, to_device
from jaxfields.numerics.decompositions import solve as solve_dense
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete
from jaxfields.numerics.trees import Pytree
from jaxfields.numerics.white_noise import KeyNoise, Noise, key_words, pair_count

ERROR_TOLERANCE = 0.1  # a simulated error needs less than the mean does, since its own error adds in squares
_POOLED_POINTS, _MOST_DRAWS = 2**19, 32  # the variance rests on simulated errors at about this many points


class PosteriorMoments(NamedTuple):
    mean: jax.Array
    variance: jax.Array
    spread: jax.Array  # the factor that the local amplitude puts on a simulated error
    converged: jax.Array


class ImagePosterior(Pytree):
    model: DensityModel  # of the field on the fine grid
    values: jax.Array  # less the level, and 0 where unknown
    level: jax.Array
    nugget: jax.Array
    blur: jax.Array  # in steps of the fine grid, along each axis
    gaps: Gaps
    pooling: Pooling
    folding: Folding
    zoom: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: DensityModel,
        grid: Grid,
        values: Array,
        known: np.ndarray,
        nugget: Numbers,
        blur: Numbers = 0.0,
        zoom: int = 1,
    ) -> Self:
        """``grid`` is the image's. ``blur`` is a Gaussian's standard deviation, in its units."""
        gaps, steps = Gaps.of(known, grid.spacing), np.divide(grid.spacing, zoom)
        draws = int(np.clip(_POOLED_POINTS // grid.size, 1, _MOST_DRAWS))
        pooling = Pooling.of(known, np.asarray(gaps.depth)[tuple(map(slice, grid.shape))], draws)
        level = values[known].mean() if is_concrete(values) else 0.0  # taken away on the host, in float64
        centred = to_device(np.where(known, values - level, 0)) if is_concrete(values) else jnp.where(known, values, 0)
        folding = folding_for(steps.tolist(), model.quadrature_hints().smooth)
        return cls(
            model,
            centred,
            as_float(level),
            as_float(nugget),
            as_float(blur / steps),
            gaps,
            pooling,
            folding,
            zoom,
            draws,
        )

    def _instrument(self) -> tuple[Instrument, jax.Array]:
        """With the unit of its values."""
        field, log_unit = eigenvalues(self.model, self.folding, [self.zoom * size for size in self.gaps.torus])
        unit = jnp.exp(log_unit / 2)
        return Instrument.of(without_mean(field), list(self.blur), self.nugget / unit / unit, self.zoom), unit

    def _filled(self, instrument: Instrument, image: jax.Array, tolerance: float) -> tuple[jax.Array, ...]:
        """The image less its best plane, on the whole torus; that plane on the fine grid; and whether it converged."""
        gaps, covariance = self.gaps, instrument.covariance()
        plane = _best_plane(image, gaps.cropped(gaps.known))
        known = jnp.where(gaps.known, gaps.padded(image - _plane(plane, gaps.shape)), 0)

        def precision(values: jax.Array) -> jax.Array:
            return jnp.where(gaps.known, 0, convolve(without_mean(1 / covariance), values))

        def in_gaps(values: jax.Array) -> jax.Array:
            return precision(jnp.where(gaps.known, 0, values))

        missing, converged = solve(in_gaps, -precision(known), gaps.preconditioner(covariance), tolerance)
        return known + missing, _plane(plane, tuple(self.zoom * size for size in gaps.shape)), converged

    def _cell_means(self, field: jax.Array) -> jax.Array:
        split = [length for size in self.gaps.shape for length in (size, self.zoom)]
        return field.reshape(split).mean(tuple(range(1, len(split), 2)))

    def _is_exact(self) -> jax.Array:
        """Where the mean of a cell was measured with no noise and no blur."""
        return self.gaps.cropped(self.gaps.known) & (self.nugget == 0) & (self.blur == 0).all()

    def _honouring(self, field: jax.Array, image: Numbers) -> jax.Array:
        """The jitter lets a field miss exact data a little, which this undoes."""
        return field + repeated(jnp.where(self._is_exact(), image - self._cell_means(field), 0), self.zoom)

    def _error(self, instrument: Instrument, noise: Noise, tolerance: float) -> tuple[jax.Array, jax.Array]:
        """A draw of the field less its estimate, and whether the solve converged."""
        gaps = self.gaps
        torus = tuple(self.zoom * size for size in gaps.torus)
        field = convolve(safe.sqrt(instrument.field), noise.normals(0, torus))
        errors = jnp.sqrt(instrument.noise) * noise.normals(pair_count(math.prod(torus)), gaps.shape)
        filled, plane, converged = self._filled(instrument, gaps.cropped(instrument.observe(field)) + errors, tolerance)
        return self._honouring(gaps.cropped(field - instrument.estimate(filled), self.zoom) - plane, 0.0), converged

    def _variance(self, instrument: Instrument) -> tuple[jax.Array, jax.Array]:
        def add(total: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
            error, converged = self._error(instrument, KeyNoise(jnp.asarray(VARIANCE_WORDS), index), _error_tolerance())
            return total + error**2 / self.draws, converged

        start = jnp.zeros([self.zoom * size for size in self.gaps.shape])
        squares, converged = control.scan(add, start, jnp.arange(self.draws, dtype=np.uint32))
        variance = repeated(self.pooling.smoothed(self._cell_means(squares)), self.zoom)
        if self.zoom == 1:
            return jnp.where(self._is_exact(), 0, variance), converged.all()
        # The middle of a measured cell is better known than its corners.
        measured = repeated(self.gaps.cropped(self.gaps.known), self.zoom)
        split = [length for size in self.gaps.shape for length in (size, self.zoom)]
        by_place = jnp.where(measured, squares, 0).reshape(split).mean(tuple(range(0, len(split), 2)))
        return variance * jnp.where(measured, jnp.tile(by_place / by_place.mean(), self.gaps.shape), 1), converged.all()

    def solution(self, uneven: bool = False) -> PosteriorMoments:
        """With ``uneven``, the mean and the variance follow the data's local amplitude."""
        instrument, unit = _instrument(self)
        variance, converged = _variance(self, instrument)
        return _solution(self, instrument, unit, variance, converged, uneven)

    def moments(self) -> MeanAndVariance:
        found = self.solution()
        return (if_converged(found.mean, found.converged), found.variance)

    def sample(self, key: jax.Array, indices: np.ndarray, solution: PosteriorMoments | None = None) -> jax.Array:
        """Round a ``solution`` that is at hand, or else round a new one, which needs no variance."""
        instrument, unit = _instrument(self)
        solution = solution or _solution(self, instrument, unit, jnp.zeros(()), jnp.ones((), bool), False)
        return if_converged(*_sample(self, instrument, unit, key, solution, indices))


def _error_tolerance() -> float:
    return ERROR_TOLERANCE if float_dtype() == np.float32 else 1e-5


_instrument, _variance = jit(ImagePosterior._instrument), jit(ImagePosterior._variance)


@functools.partial(jit, static_argnums=5)
def _solution(
    posterior: ImagePosterior,
    instrument: Instrument,
    unit: jax.Array,
    variance: jax.Array,
    converged: jax.Array,
    uneven: bool,
) -> PosteriorMoments:
    image, gaps = posterior.values / unit, posterior.gaps
    filled, plane, solved = posterior._filled(instrument, image, MEAN_TOLERANCE[float_dtype().name])
    found = even = Adapted(gaps.cropped(instrument.estimate(filled), posterior.zoom), variance)
    spread = jnp.ones(())
    if uneven:
        found = adapt(instrument, gaps, filled, even)
        # One factor for each cell, so that a sample still has the cell's mean.
        new, old = posterior._cell_means(found.variance), posterior._cell_means(even.variance)
        spread = repeated(safe.sqrt(new / jnp.where(old > 0, old, 1)), posterior.zoom)
    mean = posterior.level + posterior._honouring(unit * (found.mean + plane), posterior.values)
    valid = posterior.model.is_valid() & (posterior.nugget >= 0)
    return PosteriorMoments(
        nan_unless(valid, mean), nan_unless(valid, variance * (spread * unit) ** 2), spread, converged & solved
    )


@jit
def _sample(
    posterior: ImagePosterior,
    instrument: Instrument,
    unit: jax.Array,
    key: jax.Array,
    solution: PosteriorMoments,
    indices: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    def draw(_: None, index: jax.Array) -> tuple[None, tuple[jax.Array, jax.Array]]:
        error, converged = posterior._error(instrument, KeyNoise(key_words(key), index), _error_tolerance())
        return None, (solution.mean + unit * solution.spread * error, converged)

    samples, converged = control.scan(draw, None, indices.ravel())[1]
    return samples.reshape(*indices.shape, *samples.shape[1:]), converged.all() & solution.converged


def _terms(shape: tuple[int, ...]) -> list[jax.Array]:
    """1, and the place of each cell's centre along each axis, from −1 to 1."""
    places = [(2 * jnp.arange(size) + 1) / size - 1 for size in shape]
    return [jnp.ones(()), *jnp.meshgrid(*places, indexing="ij", sparse=True)]


def _plane(coefficients: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return functools.reduce(jnp.add, map(jnp.multiply, coefficients, _terms(shape)))


def _best_plane(image: jax.Array, known: jax.Array) -> jax.Array:
    """A torus has no tilt, so the data's own is set aside."""
    terms = _terms(image.shape)
    gram = jnp.array([[jnp.where(known, one * other, 0).mean() for one in terms] for other in terms])
    right = jnp.array([jnp.where(known, term * image, 0).mean() for term in terms])
    return solve_dense(gram + 1e-6 * gram[0, 0] * jnp.eye(len(terms)), right)
