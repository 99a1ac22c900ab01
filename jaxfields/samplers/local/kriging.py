"""A Hurst index that varies in space, by kriging between even levels of H (Polisano and others, §4.3.3).

Each pixel is predicted from its 3×3 neighbours at the two levels that bracket its index. It is slower and less
accurate than `levels`, and is kept as the published method.
"""

import itertools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.base import Model
from jaxfields.models.local.harmonisable import Harmonisable, Sites, flatten, take
from jaxfields.models.local.multifractional import MBF
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import as_float, matmul, to_device
from jaxfields.numerics.decompositions import solve
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined, Plan, Request, check_kind
from jaxfields.samplers.family import Family
from jaxfields.samplers.local import bands, isotropic
from jaxfields.samplers.local.levels import Layers, LevelsPlan

MAX_PIXELS = 2**16  # each pixel solves for 18 weights, from 190 covariances


class Kriged(NamedTuple):
    levels: Layers
    indices: jax.Array  # (pixels, 18), into the flattened levels
    weights: jax.Array
    variance: jax.Array  # (pixels,), of the unit field's prediction error


class KrigedPlan(Plan):
    method: ClassVar[str] = "kriging"
    domain: Grid
    base: LevelsPlan
    neighbours: jax.Array  # (pixels, 9), or (points, 3) in 1-D

    @property
    def noise_pairs(self) -> int:
        return self.base.noise_pairs

    def check(self, family: Family[Harmonisable]) -> None:
        model = family.model
        if isinstance(model, MBF) != isinstance(self.base, isotropic.IsotropicPlan):
            raise TypeError(f"this plan was built for another kind of model than {type(model).__name__}: {self}")
        self.base.check(family)

    def prediction_variance(self, model: Model) -> jax.Array:
        check_kind(model, self)
        assert isinstance(model, Harmonisable)
        model.check_on(self.domain)
        self.check(Family.of(model.placed_on(self.domain)))
        return _prediction_variance(self, model)

    def _even_levels(self, low: jax.Array, high: jax.Array) -> jax.Array:
        start, end = 0.99 * low, 1 - 0.99 * (1 - high)
        return start + (end - start) * as_float(np.linspace(0, 1, self.base.count))

    def prepare(self, model: Harmonisable) -> Kriged:
        levels = self.base.prepare_at(model, self._even_levels)
        sites, hursts, size = flatten(levels.sites), levels.hursts, self.domain.size
        if len(hursts) == 1:
            return Kriged(levels, jnp.arange(size)[:, None], jnp.ones((size, 1)), jnp.zeros(size))
        below = jnp.clip(jnp.searchsorted(hursts, sites["hurst"]) - 1, 0, len(hursts) - 2)
        pixels = jnp.tile(self.neighbours, (1, 2))
        level = below[:, None] + np.repeat([0, 1], self.neighbours.shape[1])[None]

        def krige(pixel: jax.Array) -> tuple[jax.Array, jax.Array]:
            members = take(sites, jnp.append(pixels[pixel], pixel))
            members["hurst"] = jnp.append(hursts[level[pixel]], sites["hurst"][pixel])
            return _regress_last(levels.model, members)

        weights, variance = map_rows(jax.vmap(krige), jnp.arange(size), max(1, model.pairs_at_once() // 64))
        return Kriged(levels, level * size + pixels, weights, variance)

    def draw(self, prepared: Kriged, noise: Noise) -> jax.Array:
        base = prepared.levels
        fields = jax.lax.map(lambda at: self.base.draw_level(at[0], at[1], base, noise), (base.hursts, base.levels))
        return base.gain * (fields.ravel()[prepared.indices] * prepared.weights).sum(1).reshape(self.domain.shape)

    def details(self) -> str:
        return self.base.details()


def _regress_last(model: Harmonisable, members: Sites) -> tuple[jax.Array, jax.Array]:
    """The weights that best predict the last site from the others, and the error's variance."""
    count = len(members["hurst"])
    i, j = np.triu_indices(count)
    entry = np.zeros((count, count), int)
    entry[i, j] = entry[j, i] = np.arange(len(i))
    covariance = jax.vmap(model.unit_covariance)(take(members, i), take(members, j))[entry]
    variance = jnp.diagonal(covariance)
    # Neighbours repeat at the edges, and the origin has no variance.
    jitter = jnp.where(variance > 0, 20 * jnp.finfo(variance.dtype).eps ** 0.9 * variance, 1)
    weights = solve((covariance + jnp.diag(jitter))[:-1, :-1], covariance[-1, :-1])
    return weights, safe.sqrt(variance[-1] - matmul(weights, covariance[-1, :-1])) ** 2


@jit
def _prediction_variance(plan: KrigedPlan, model: Harmonisable) -> jax.Array:
    prepared = plan.prepare(model)
    return prepared.levels.gain**2 * prepared.variance.reshape(plan.domain.shape)


def build(family: Family[Any], grid: Grid, request: Request) -> KrigedPlan:
    if request.tolerance is not None:
        raise Declined("it cannot promise a tolerance, so it serves only when named")
    if grid.size > MAX_PIXELS:
        raise Declined(f"it solves a system for each of {grid.size:,} pixels, past its limit of {MAX_PIXELS:,}")
    isotropic_plan = isotropic.CirculantLevels if grid.ndim == 1 else isotropic.SpectralLevels
    base = (isotropic_plan.build if isinstance(family.model, MBF) else bands.build)(family, grid, request)
    moves = np.array(list(itertools.product((-1, 0, 1), repeat=grid.ndim))).T
    indices = np.indices(grid.shape).reshape(grid.ndim, -1, 1) + moves[:, None]
    neighbours = to_device(np.ravel_multi_index(tuple(indices), grid.shape, mode="clip"))
    return KrigedPlan(grid, base, neighbours, reason=base.reason)
