"""The kriging equations, solved patch by patch.

With an unknown mean level they are those of the differences from the patch's first datum. These have no level,
and need only the variogram where there is one, so the origin of a fractional field plays no part.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.observations import Observations, coordinates
from jaxfields.conditioning.patches import Patches, mean_patches, variance_patches
from jaxfields.domains import Domain, Grid
from jaxfields.models.base import Model, VariogramModel
from jaxfields.numerics.arrays import as_float, matmul, to_device
from jaxfields.numerics.batching import map_rows
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.decompositions import solve_lower
from jaxfields.samplers.dense import Wide, semidefinite_factor

MAX_PAIRS = 2**34
_PAIRS_AT_ONCE = 2**21
Kernel = Callable[[jax.Array, jax.Array], jax.Array]


class System(eqx.Module):
    """Which data predict which targets. Sites are numbered with the data first."""

    sites: Wide
    patches: Patches
    variance_patches: Patches | None  # if they differ
    nodes: jax.Array  # the targets' flat indices in the domain
    codes: jax.Array | None  # their differences index a table of the variogram at every lag of the grid
    domain_shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    known_mean: bool = eqx.field(static=True)

    def kernel(self, model: Any) -> Kernel:
        """The covariance between sites, by number; with an unknown mean, up to terms that differences cancel."""
        points = self.sites.joined()
        if not _has_variogram(model):
            return lambda i, j: model.covariance_at(points[i], points[j])
        halves = model.covariance_at(points, points) / 2 if self.known_mean else jnp.zeros(len(points))
        if self.codes is None:
            return lambda i, j: halves[i] + halves[j] - model.variogram_at(points[i] - points[j])
        reach, codes = np.array(self.domain_shape) - 1, self.codes
        middle = math.prod(2 * reach + 1) // 2
        lags = jnp.stack(jnp.unravel_index(middle + jnp.arange(middle + 1), tuple(2 * reach + 1)), axis=1) - reach[None]
        table = model.variogram_at(lags * as_float(self.spacing)[None])
        return lambda i, j: halves[i] + halves[j] - table.at[jnp.abs(codes[i] - codes[j])].get(mode="promise_in_bounds")

    def predict(self, model: Model, values: jax.Array, noise: jax.Array, with_variance: bool) -> tuple[jax.Array, Any]:
        """Predictions ``(nodes, columns)`` from centred ``values`` ``(data, columns)``, and their variance."""
        kernel = self.kernel(model)

        def solve(patches: Patches, with_variance: bool) -> tuple[jax.Array, Any]:
            def in_order(parts: jax.Array) -> jax.Array:
                return jnp.zeros((len(self.nodes), *parts.shape[2:])).at[patches.targets - len(values)].set(parts)

            each = functools.partial(_solve, kernel, values, noise, self.known_mean, with_variance)
            return jax.tree.map(in_order, jax.lax.map(jax.checkpoint(each), patches))

        if self.variance_patches is None:
            return solve(self.patches, with_variance)
        return solve(self.patches, False)[0], solve(self.variance_patches, True)[1]


def _has_variogram(model: Model) -> bool:
    return isinstance(model, VariogramModel) and all(map(_has_variogram, getattr(model, "models", ())))


def _solve(
    kernel: Kernel, values: jax.Array, noise: jax.Array, known_mean: bool, with_variance: bool, patch: Any
) -> tuple[jax.Array, jax.Array | None]:
    data, targets = patch
    values, chunk = values[data], _PAIRS_AT_ONCE // len(data)
    joint = map_rows(lambda rows: kernel(rows[:, None], data[None]), data, chunk) + jnp.diag(noise[data])

    def relative(rows: jax.Array) -> jax.Array:
        if known_mean:
            return rows
        return (rows - rows[:, :1]) - (joint[:1] - joint[0, 0])

    level = 0 if known_mean else values[:1]
    deviation, factor = semidefinite_factor(relative(joint))
    scale = jnp.where(deviation == 0, 0, 1 / jnp.where(deviation == 0, 1, deviation))
    whitened = solve_lower(factor, (values - level) * scale[:, None])
    duals = solve_lower(factor, whitened, transposed=True) * scale[:, None]
    # A datum that the model holds fixed, such as the origin of a fractional field, cannot have another value.
    duals = jnp.where((deviation[:, None] == 0) & (values != level), jnp.nan, duals)

    def predict(targets: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        rows = kernel(targets[:, None], data[None])
        cross = relative(rows)
        mean = level + matmul(cross, duals)
        if not with_variance:
            return mean, None
        prior = kernel(targets, targets) + (0 if known_mean else joint[0, 0] - 2 * rows[:, 0])
        explained = solve_lower(factor, (cross * scale[None]).T)
        return mean, jnp.maximum(prior - (explained**2).sum(0), 0)

    return map_rows(predict, targets, chunk)


def build_system(domain: Domain, observed: Observations, with_variance: bool) -> tuple[System, np.ndarray]:
    """The system for every point whose value is not given exactly, and the observations that it uses."""
    wanted = np.ones(domain.size, bool)
    if observed.noiseless:
        wanted[observed.nodes[observed.nodes >= 0]] = False
    wanted = np.flatnonzero(wanted) if wanted.any() else np.zeros(1, int)
    data, targets = mean_patches(domain.shape, observed.nodes, wanted)
    pairs = data.size * (data.shape[1] + targets.shape[1])
    check_size("the number of pairs of a datum and a point", pairs, MAX_PAIRS, "predict part by part")
    used, position = np.unique(data, return_inverse=True)
    nodes, codes, spacing = np.concatenate([observed.nodes[used], wanted]), None, getattr(domain, "spacing", ())
    lag_shape = tuple(2 * size - 1 for size in domain.shape)
    if isinstance(domain, Grid) and nodes.min() >= 0 and math.prod(lag_shape) < 2 * pairs:
        codes = to_device(np.ravel_multi_index(np.unravel_index(nodes, domain.shape), lag_shape).astype(np.int32))
    sites = observed.points[used], coordinates(domain, wanted)
    smaller = variance_patches(*sites) if with_variance and len(data) == 1 else None

    def numbered(data: np.ndarray, targets: np.ndarray) -> Patches:
        return Patches(to_device(data.astype(np.int32)), to_device((len(used) + targets).astype(np.int32)))

    system = System(
        sites=Wide.of(np.concatenate(sites)),
        patches=numbered(position.reshape(data.shape), targets),
        variance_patches=None if smaller is None else numbered(*smaller),
        nodes=to_device(wanted),
        codes=codes,
        domain_shape=domain.shape,
        spacing=spacing,
        known_mean=observed.mean is not None,
    )
    return system, used
