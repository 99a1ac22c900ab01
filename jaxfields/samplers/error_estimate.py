"""Holding a plan to its tolerance: measuring its error at the lags where that is likely to be largest."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid
from jaxfields.models.afbf import PolarModel
from jaxfields.models.base import Model, VariogramModel
from jaxfields.models.operator_scaling import OperatorScaling
from jaxfields.numerics.arrays import as_float, nan_unless
from jaxfields.numerics.cache import cached
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.trees import replace
from jaxfields.samplers.base import Plan
from jaxfields.samplers.family import Family
from jaxfields.samplers.ranges import spell

Result = TypeVar("Result")
Approximate = TypeVar("Approximate", bound="ApproximatePlan")


@jit
def relative_errors(model: VariogramModel, plan: Plan, lags: jax.Array) -> jax.Array:
    exact = model.variogram_at(lags)
    errors = jnp.abs(plan.variogram(model, lags) - exact) / jnp.where(exact == 0, 1, exact)
    return nan_unless(model.is_valid(), errors)


def probe_lags(model: VariogramModel, domain: Domain, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most ``count`` lags spread evenly over the domain's, and others where errors concentrate.

    The model is on the host.
    """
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


def _hard_lines(model: VariogramModel, grid: Grid, count: int) -> list[np.ndarray]:
    """Lags along the axes and diagonals, and beside the lines that run across the jumps of h and c."""
    if grid.ndim == 2 and isinstance(model, OperatorScaling) and np.isfinite(basis := model.basis()).all():
        rows = np.multiply(basis, grid.spacing)  # every lag that is nearly square to one of its axes
        every = np.arange(1, max(grid.shape))[:, None]
        return [every * np.array([-row[1], row[0]]) / np.abs(row).max() for row in rows]
    if grid.ndim != 2 or not isinstance(model, PolarModel):
        return []
    directions = [(1, 0), (0, 1), (1, 1), (1, -1)]
    field = model.as_afbf()
    across = np.concatenate([field.hurst.jumps(), field.topothesy.jumps()]) + np.pi / 2
    if np.isfinite(across).all():
        directions += list(zip(np.cos(across) / grid.spacing[0], np.sin(across) / grid.spacing[1], strict=True))
    steps = np.geomspace(1, max(grid.shape), count)[:, None]
    lines = []
    for direction in np.array(directions):
        direction = direction / np.abs(direction).max()
        aside = np.round(np.arange(count) % 5 - 2)[:, None] * np.eye(2)[np.argmin(np.abs(direction))]
        lines += [steps * direction, steps * direction + aside]
    return lines


@cached(most=6)
def probe_pixels(grid: Grid, count: int = 512) -> np.ndarray:
    """Pairs of pixels ``(2, count, d)`` for a model with no variogram: neighbours, and lags of every length.

    A quarter lie ever closer to the coordinate origin, where a change of H hides least.
    """
    random, last = np.random.default_rng(0), np.array(grid.shape) - 1
    first = random.integers(0, last + 1, (count, grid.ndim))
    nearest, quarter = np.clip(np.round(-np.array(grid.origin) / grid.spacing), 0, last), count // 4
    shrink = float(max(grid.shape)) ** -random.random((2, count, 1))
    first[::4] = np.round(nearest + (first[::4] - nearest) * shrink[0, :quarter])
    lags = np.round(random.integers(-last, last + 1, first.shape) * shrink[1])
    short = (random.random(count) < 0.5) | ~lags.any(axis=1)
    lags[short] = random.integers(-1, 2, (short.sum(), grid.ndim))
    return np.stack([first, np.clip(first + lags, 0, last)]).astype(np.int32)


@cached(most=64)
def largest_error(model: VariogramModel, plan: Plan) -> float:
    """The largest error at a few thousand lags."""
    lags = as_float(np.concatenate(probe_lags(model, plan.domain, 2**10)))
    return float(np.max(np.asarray(relative_errors(model, plan, lags))))


class ApproximatePlan(Plan):
    """A plan whose accuracy depends on the model's values."""

    def error(self, model: Model, tolerance: float) -> float:
        """The largest relative error in an increment's variance, for a known model; 0 if it is surely small enough."""
        assert isinstance(model, VariogramModel)
        return self.measured(largest_error, model)

    def measured(self, measure: Callable[..., Result], model: Model, *args: object) -> Result:
        """``measure(model, plan, *args)``, without the planner's notes, so that all callers share one cached result."""
        return measure(model, replace(self, reason="", tolerance=None, serves=(), ranges=None), *args)

    def error_over(self, family: Family[Model], tolerance: float) -> float:
        """A bound on `error` over a family; 0 if it is traced."""
        return family.largest(self.error(member, tolerance) for member in family.known)

    def accuracy_warnings(self, family: Family[Any]) -> list[Notice]:
        if self.tolerance is None or not family.known:
            return []
        errors = np.nan_to_num([self.error(member, self.tolerance) for member in family.members])
        if errors.max() <= self.tolerance:
            return []
        label = family.labels[errors.argmax()]
        text = f"the variance of this field's increments is off by up to {errors.max():.2%}"
        text += f", above the tolerance of {self.tolerance:g}"
        if label:
            return [Notice("tolerance", f"at {spell(label)} {text}; narrow the ranges in vary, or use a finer plan")]
        return [Notice("tolerance", f"{text}; {self.remedy()}")]

    def remedy(self) -> str:
        return "this plan was built for other values, so build one for this model, or for ranges with vary"


def noting_measured(plan: Approximate, error: float) -> Approximate:
    """The plan, whose reason says whether its error was measured. A figure there would recompile a user's function."""
    return replace(plan, reason="largest error measured") if error else plan


def refined(
    plan: Approximate, finer: Callable[[int], Approximate], family: Family[Model], tolerance: float | None
) -> Approximate:
    """The first of ``plan``, ``finer(2)``, ``finer(4)``, … that meets the tolerance, or else the last that helped."""
    if tolerance is None:
        return plan
    error = plan.error_over(family, tolerance)
    for factor in (2, 4, 8):
        if error <= tolerance:
            break
        trial = finer(factor)
        smaller = trial.error_over(family, tolerance)
        if not smaller < 0.8 * error:
            break
        plan, error = trial, smaller
    return plan
