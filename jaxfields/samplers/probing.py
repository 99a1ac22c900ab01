"""Measuring a plan's variogram error at the lags where it is likely to be largest."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid
from jaxfields.models.afbf import PolarModel
from jaxfields.models.base import VariogramModel
from jaxfields.numerics.arrays import as_float, is_concrete, nan_unless, to_host
from jaxfields.samplers.base import Plan


@jax.jit
def relative_errors(model: VariogramModel, plan: Plan, lags: jax.Array) -> jax.Array:
    exact = model.variogram_at(lags)
    errors = jnp.abs(plan.variogram(model, lags) - exact) / jnp.where(exact == 0, 1, exact)
    return nan_unless(model.is_valid(), errors)


def probe_lags(model: Any, domain: Domain, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most ``count`` lags spread evenly over the domain's, and others where errors concentrate."""
    random = np.random.default_rng(0)
    if not isinstance(domain, Grid):
        points = domain.points().reshape(-1, domain.ndim)
        return np.subtract(*points[random.integers(len(points), size=(2, count))]), points[:0]
    reach = np.array(domain.shape) - 1
    total = math.prod(2 * reach + 1)
    if total // 2 <= count:
        lags = np.stack(np.unravel_index(np.arange(total // 2 + (total == 1)), 2 * reach + 1), axis=-1) - reach
        return lags * domain.spacing, lags[:0]
    even = random.integers(-reach, reach + 1, (count, domain.ndim))
    shrunk = even * float(reach.max()) ** -random.random((count, 1))
    special = np.concatenate([shrunk, *_hard_lines(model, domain, count // 32)])
    return even * domain.spacing, np.clip(np.round(special), -reach, reach) * domain.spacing


def _hard_lines(model: Any, grid: Grid, count: int) -> list[np.ndarray]:
    """Lags along the axes and diagonals, and beside the lines that run across the jumps of h and c."""
    if grid.ndim != 2 or not isinstance(model, PolarModel):
        return []
    directions = [(1, 0), (0, 1), (1, 1), (1, -1)]
    field = model.as_afbf()
    jumps = field.hurst.jumps(), field.topothesy.jumps()
    if is_concrete(jumps):
        across = np.concatenate(to_host(jumps)) + np.pi / 2
        directions += list(zip(np.cos(across) / grid.spacing[0], np.sin(across) / grid.spacing[1], strict=True))
    steps = np.geomspace(1, max(grid.shape), count)[:, None]
    lines = []
    for direction in np.array(directions):
        direction = direction / np.abs(direction).max()
        aside = np.round(np.arange(count) % 5 - 2)[:, None] * np.eye(2)[np.argmin(np.abs(direction))]
        lines += [steps * direction, steps * direction + aside]
    return lines


class _Trial:
    """A concrete model and a plan, as a key to their measured error."""

    def __init__(self, model: VariogramModel, plan: Plan) -> None:
        self.model, self.plan = model, plan
        leaves, structure = jax.tree.flatten(to_host(model))
        self.identity = id(plan), structure, *((leaf.shape, leaf.tobytes()) for leaf in leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Trial) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)


def largest_error(model: VariogramModel, plan: Plan) -> float | None:
    """The largest error at a few thousand lags, or ``None`` if it depends on a traced value."""
    return _measure(_Trial(model, plan)) if is_concrete(model) else None


@functools.lru_cache(maxsize=6)
def _measure(trial: _Trial) -> float | None:
    if not is_concrete(jax.make_jaxpr(lambda: trial.model.is_valid())().consts):
        return None  # a callable has closed over a traced value
    # An evaluation context runs the measurement now, even under a caller's jit.
    with jax.core.eval_context():
        lags = as_float(np.concatenate(probe_lags(trial.model, trial.plan.domain, 2**10)))
        errors = relative_errors(trial.model, trial.plan, lags)
    return float(np.max(np.asarray(errors)))
