"""The data of a likelihood, and the sums over them from which its value follows. All of it runs within `in_float64`.

A likelihood is that of the differences between values, so all that it needs of a model is γ(x, y), half the variance of
the difference between two sites. A scheme turns γ into independent standard residuals, of the data and of each term of
the trend. Generalised least squares on those then sets the trend aside (Harville, 1974).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid, corners
from jaxfields.models.base import Model, VariogramModel, has_variogram
from jaxfields.numerics.arrays import as_float, matmul, take_rows
from jaxfields.numerics.decompositions import solve_lower
from jaxfields.numerics.double import Wide
from jaxfields.numerics.polynomials import monomials
from jaxfields.numerics.programs import control
from jaxfields.numerics.trees import Pytree, Tree
from jaxfields.samplers.dense import semidefinite_factor

SCALES = 6  # the residuals are also summed by octave of their place in the order, for the test of fit
# Where the model fixes a difference at 0, any other value is given this many standard deviations for each unit.
IMPOSSIBLE = 1e10


def scale_of(ranks: np.ndarray, count: int) -> np.ndarray:
    """0 for the last half of an order of ``count`` sites, 1 for the quarter before, and so on while they hold 32."""
    coarsest = int(np.clip(math.log2(count / 32), 0, SCALES - 1))
    return np.minimum(np.log2(count / np.maximum(ranks, 1)).astype(np.int32), coarsest)


class Readings(Pytree):
    """Independent fields at one set of sites. They come in groups whose members have the same holes.

    Site s of group g has the number ``g · sites + s``.
    """

    values: Wide  # (groups · sites, members), in units of the gain; 0 in the holes
    gain: Wide
    points: Wide | None  # (sites, d), unless there is a grid
    box: Wide  # (2, d): the centre of the sites, and half their extent
    grid: Grid | None = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)  # of the trend

    @property
    def sites(self) -> int:
        return len(self.values.high) // self.groups

    @property
    def members(self) -> int:
        return self.values.high.shape[1]

    def coordinates(self, numbers: jax.Array) -> jax.Array:
        """``(..., d)``, in physical units."""
        sites = numbers % self.sites if self.groups > 1 else numbers
        if self.points is not None:
            return take_rows(self.points.joined(), sites)
        assert self.grid is not None
        indices = jnp.stack(jnp.unravel_index(sites, self.grid.shape), axis=-1)
        return as_float(indices) * as_float(self.grid.spacing) + as_float(self.grid.origin)

    def columns(self, numbers: jax.Array) -> jax.Array:
        """``(..., members + terms)``: the values at these sites, and then the trend's terms."""
        values = take_rows(self.values.high, numbers) + take_rows(self.values.low, numbers)
        if not self.degree:
            return values
        centre, half = self.box.joined()
        return jnp.concatenate([values, monomials((self.coordinates(numbers) - centre) / half, self.degree)], axis=-1)

    def log_unit(self) -> jax.Array:
        """What a residual adds to the deviance, beside its square and its log variance in units of the gain."""
        return math.log(2 * math.pi) + 2 * jnp.log(self.gain.joined())

    def semivariances(self, model: Model, nugget: jax.Array, numbers: jax.Array) -> jax.Array:
        """γ ``(..., k, k)`` among sets of sites ``(..., k)``, in units of the gain. A site may repeat."""
        size = numbers.shape[-1]
        points = self.coordinates(numbers)
        first, second = np.triu_indices(size, int(model.has_variogram()))
        place = np.zeros((size, size), np.int32)
        place[first, second] = place[second, first] = np.arange(len(first))
        if has_variogram(model):
            found = model.variogram_at(points[..., first, :] - points[..., second, :])[..., place]
        else:
            covariance = model.covariance_at(points[..., first, :], points[..., second, :])[..., place]
            variance = jnp.diagonal(covariance, axis1=-2, axis2=-1)
            found = (variance[..., :, None] + variance[..., None, :]) / 2 - covariance
        same = numbers[..., :, None] == numbers[..., None, :]
        return jnp.where(same, 0, found + nugget) / self.gain.joined() ** 2

    def table(self, model: VariogramModel, nugget: jax.Array, lags: Wide) -> jax.Array:
        """The same at a grid's distinct ``lags``, after a first entry for lag 0."""
        return jnp.append(0, model.variogram_at(lags.joined()) + nugget) / self.gain.joined() ** 2


def increment_covariance(semivariances: jax.Array, reference: jax.Array) -> jax.Array:
    """Of the differences of some sites from one more, given γ among the sites and from each to that ``reference``."""
    return reference[..., :, None] + reference[..., None, :] - semivariances


class Sums(NamedTuple):
    """Over the standard residuals e of the values and E of the trend's terms. The first axis is the scale."""

    log_variances: jax.Array  # (), with `Readings.log_unit`
    counts: jax.Array  # (scales,)
    squares: jax.Array  # (scales,): Σ e²
    cross: jax.Array  # (scales, groups, terms, members): Σ E e
    normal: jax.Array  # (scales, groups, terms, terms): Σ E Eᵀ

    def _solved(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The trend's coefficients, the inverse of its normal matrix, and that matrix's log determinant."""

        def solve(normal: jax.Array, cross: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            deviation, factor = semidefinite_factor(normal)
            root = solve_lower(factor, jnp.diag(1 / deviation))
            inverse = matmul(root.T, root)
            return matmul(inverse, cross), inverse, 2 * jnp.log(deviation * jnp.diagonal(factor)).sum()

        return jax.vmap(solve)(self.normal.sum(0), self.cross.sum(0))

    def restricted(self, log_unit: jax.Array) -> "Restricted":
        terms, members = self.cross.shape[2:]
        if not terms:
            return Restricted(self.log_variances, self.counts, self.squares)
        trend, inverse, log_determinants = self._solved()
        fitted = jnp.einsum("sgab,gbm->sgam", self.normal, trend, precision="highest")
        squares = self.squares + ((fitted - 2 * self.cross) * trend).sum((1, 2, 3))
        counts = self.counts - members * (self.normal * inverse).sum((1, 2, 3))
        return Restricted(self.log_variances + members * (log_determinants - terms * log_unit).sum(), counts, squares)


class Restricted(NamedTuple):
    """What is left once the trend is set aside."""

    log_determinant: jax.Array
    counts: jax.Array  # (scales,): the degrees of freedom, which the squares average under the model
    squares: jax.Array

    def deviance(self) -> jax.Array:
        """−2 × the log-likelihood, up to a constant."""
        return self.log_determinant + self.squares.sum()


class Derivatives(NamedTuple):
    """In p parameters."""

    restricted: Restricted
    gradient: jax.Array  # (p,), of the deviance
    information: jax.Array  # (p, p), Fisher's
    by_scale: jax.Array  # (scales, p): the sums of the derivatives of the residuals' log variances


def by_scale(scales: jax.Array, values: jax.Array) -> jax.Array:
    """The sums ``(SCALES, ...)`` of values ``(n, ...)``."""
    return jnp.tensordot(as_float(scales == jnp.arange(SCALES)[:, None]), values, 1, precision="highest")


def lag_codes(shape: tuple[int, ...]) -> np.ndarray:
    """A number for each pixel, flat, such that the difference of two tells their lag."""
    return (
        np.ravel_multi_index(tuple(np.indices(shape)), tuple(2 * size - 1 for size in shape)).ravel().astype(np.int32)
    )


def lags_of(codes: np.ndarray, grid: Grid) -> Wide:
    """The lags of positive differences of `lag_codes`."""
    box = tuple(2 * size - 1 for size in grid.shape)
    steps = np.stack(np.unravel_index(codes + math.prod(box) // 2, box), axis=-1) - (np.array(grid.shape) - 1)
    return Wide.of(steps * np.array(grid.spacing))


def with_slopes(function: Callable[[jax.Array], Tree], vector: jax.Array) -> tuple[Tree, Tree]:
    """A function's value, and its derivatives in the vector's entries along a new first axis."""
    directions = control.varying_with(jnp.eye(len(vector), dtype=vector.dtype), vector)
    return jax.vmap(lambda direction: jax.jvp(function, (vector,), (direction,)), 0, (None, 0))(directions)


def box_of(domain: Domain) -> np.ndarray:
    """`Readings.box`."""
    low, high = corners(domain)
    return np.stack([(low + high) / 2, np.where(high > low, (high - low) / 2, 1)])
