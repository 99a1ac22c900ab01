"""Turning bands on scattered points in 2-D and 3-D, and on volumes.

On points of a lattice, bands with rational slopes are read exactly. Elsewhere each projection is rounded to a
step that is far shorter than the distance between neighbours.
"""

import contextlib
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid
from jaxfields.models.afbf import AngularModel
from jaxfields.models.afbf3d import AFBF3D
from jaxfields.models.base import Model, VariogramModel
from jaxfields.models.fbf import FBF
from jaxfields.models.polar import support
from jaxfields.numerics.arrays import as_float, is_concrete, to_device
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands import volume
from jaxfields.samplers.bands.fan import (
    Arcs,
    Fan,
    choose_bands,
    default_precision,
    sum_band_variograms,
    width,
)
from jaxfields.samplers.bands.grid import unknown_support
from jaxfields.samplers.bands.rays import Rays, even_fan
from jaxfields.samplers.bands.sites import PointsPin, find_lattice, probe_pairs
from jaxfields.samplers.base import Declined, Request, cached_plan
from jaxfields.samplers.pinning import Pin, PinnedPlan
from jaxfields.samplers.probing import ApproximatePlan, largest_error

_STEPS_TO_NEIGHBOUR = 32  # rounding then changes the variogram of neighbours by less than the default tolerance
_MOST_STEPS = 2**29  # of all the paths together: some seconds for a draw
_LONGEST_PATH = 2**20  # float32 must place a real point to a small part of a step
_MOST_REFINEMENTS = 8  # each doubles the time of a draw
BandModel: TypeAlias = AngularModel | AFBF3D
Directions: TypeAlias = Fan | volume.Spiral


class PointsPlan(PinnedPlan, ApproximatePlan):
    """``X(x) = Σ_i √weight_i · B_i(x·u_i)``, with x·u_i rounded to a multiple of ``step`` unless that is 0."""

    method: ClassVar[str] = "bands"
    domain: Domain  # type: ignore[assignment]  # its pin serves points too
    directions: Directions
    rays: Rays
    coordinates: list[jax.Array]
    step: float = eqx.field(static=True)

    @property
    def unpinned_pairs(self) -> int:
        return self.rays.paths.pairs

    def check(self, model: BandModel) -> None:
        if isinstance(self.directions, Fan) and isinstance(model, AngularModel):
            self.directions.check(model.as_afbf())

    def weights(self, model: BandModel) -> tuple[jax.Array, jax.Array]:
        if isinstance(self.directions, Fan):
            assert isinstance(model, AngularModel)
            return self.directions.weights(model.as_afbf())
        assert isinstance(model, FBF | AFBF3D)
        return self.directions.weights(model)

    def error(self, model: Model, tolerance: float) -> float | None:
        assert isinstance(model, AngularModel | AFBF3D)
        errors = _errors(model, self)
        return None if errors is None else max(errors)

    def guess(self, model: Model) -> str | None:
        return unknown_support(model.as_afbf()) if isinstance(model, AngularModel) else None

    def prepare_unpinned(self, model: BandModel) -> tuple[jax.Array, jax.Array]:
        hurst, weights = self.weights(model)
        constant = isinstance(model, AFBF3D) or model.as_afbf().hurst.is_constant
        return hurst[:1] if constant else hurst, self.rays.deviations(hurst, weights)

    def draw_unpinned(self, prepared: tuple[jax.Array, jax.Array], noise: Noise) -> jax.Array:
        return self.rays.sum(*prepared, noise, self.coordinates)

    def variogram(self, model: VariogramModel, lags: jax.Array) -> jax.Array:
        assert isinstance(model, AngularModel | AFBF3D)
        hurst, weights = self.weights(model)
        if not self.step:
            return sum_band_variograms(hurst, weights, self.directions.units, lags)
        return self.rays.mean_variogram(hurst, weights, lags)

    def details(self) -> str:
        reading = f"rounded to steps of {self.step:.3g}" if self.step else "read exactly"
        return f"{self.rays.offsets.size} bands {self.directions.precision:.3g} apart, {reading}"


def build(model: BandModel, domain: Domain, request: Request) -> PointsPlan:
    """The plan at the precision asked for or the default one, refined until it meets the tolerance."""
    if domain.ndim == 3 and request.rule != "trapezoid":
        raise Declined(f"rule={request.rule!r} is for 2-D; in 3-D the bands have equal shares of the sphere")
    arcs = support(model.as_afbf().topothesy) if domain.ndim == 2 and isinstance(model, AngularModel) else None
    precision = request.precision or (default_precision(arcs) if domain.ndim == 2 else volume.DEFAULT_PRECISION)
    fineness = _STEPS_TO_NEIGHBOUR
    plan = _plan(domain, arcs, precision, request.rule, fineness)
    for _ in range(_MOST_REFINEMENTS):
        errors = None if request.tolerance is None else _errors(model, plan)
        if errors is None or request.tolerance is None or max(errors) <= request.tolerance:
            return plan.promising(request.tolerance)
        refusal = Declined(f"its variogram error is {max(errors):.2g} with {plan.details()}, above the tolerance")
        if errors[0] > request.tolerance or errors[0] > 0.8 * errors[1]:
            if request.precision is not None or errors[0] > 100 * request.tolerance:
                raise refusal
            precision /= 2 ** (1 / (domain.ndim - 1))
        else:
            fineness *= 2
        coarse, plan = plan, _plan(domain, arcs, precision, request.rule, fineness)
        if (plan.step, precision) == (coarse.step, coarse.directions.precision):
            break
    raise refusal


def _errors(model: BandModel, plan: PointsPlan) -> tuple[float, float] | None:
    """The largest relative errors at a few thousand pairs, before and after rounding; ``None`` if traced."""
    if isinstance(plan.domain, Grid):
        error = largest_error(model, plan)
        return None if error is None else (error, error)
    if not is_concrete(model):
        return None
    pairs = probe_pairs(plan.domain)[1]
    lags = np.subtract(*plan.domain.points().reshape(-1, plan.domain.ndim)[pairs])
    with jax.core.eval_context():
        errors = _pair_errors(model, plan, pairs, as_float(lags))
    return (float(errors[0]), float(errors[1])) if is_concrete(errors) else None


@jax.jit
def _pair_errors(model: BandModel, plan: PointsPlan, pairs: jax.Array, lags: jax.Array) -> list[jax.Array]:
    (hurst, weights), exact = plan.weights(model), model.variogram_at(lags)
    ends = jnp.stack([values.ravel()[pairs] for values in plan.coordinates], axis=-1)
    variograms = (
        sum_band_variograms(hurst, weights, plan.directions.units, lags),
        plan.rays.pair_variogram(hurst, weights, *ends),
    )
    return [jnp.max(jnp.abs(values - exact) / jnp.where(exact == 0, 1, exact)) for values in variograms]


@cached_plan
def _plan(domain: Domain, arcs: Arcs | None, precision: float, rule: str, fineness: int) -> PointsPlan:
    if isinstance(domain, Grid):
        return _on_lattice(domain, Pin(domain), arcs, precision, rule)
    pin = PointsPin(domain)
    with contextlib.suppress(Declined):
        return _on_lattice(domain, pin, arcs, precision, rule)
    return _rounded(domain, pin, arcs, precision, rule, fineness)


def _on_lattice(domain: Domain, pin: Pin, arcs: Arcs | None, precision: float, rule: str) -> PointsPlan:
    lattice = find_lattice(domain)
    if lattice is None:
        raise Declined("the points lie on no lattice")
    reach, spacing = lattice.reach, lattice.spacing
    if domain.ndim == 2:
        rows, columns = np.maximum(reach, 1).tolist()
        by_arc = choose_bands(arcs, precision, lambda p, q: rows * abs(q) + columns * abs(p), spacing[0] / spacing[1])
        strides = np.concatenate([[bands.q, bands.p] for bands in by_arc], axis=1)
    else:
        strides = volume.spiral_strides(spacing, precision)
    steps = reach @ np.abs(strides)
    if steps.max() >= 2**24 or steps.sum() > _MOST_STEPS:  # whole numbers are exact in float32 up to 2²⁴
        raise Declined(
            f"the bands need {steps.sum():,.0f} steps, up to {steps.max():,.0f} in one, past the limits of "
            f"{_MOST_STEPS:,} and {2**24:,}; ask for a coarser precision or a smaller domain"
        )
    vectors = strides / spacing[:, None]
    lengths = np.linalg.norm(vectors, axis=0)
    directions: Directions = (
        Fan([bands.angles for bands in by_arc], arcs, precision, rule)
        if domain.ndim == 2
        else volume.Spiral(vectors / lengths, precision)
    )
    rays = Rays(strides, 1 / lengths, 0 * reach, reach)
    return PointsPlan(domain, pin, directions, rays, list(map(to_device, lattice.indices)), 0.0)


def _rounded(domain: Domain, pin: Pin, arcs: Arcs | None, precision: float, rule: str, fineness: int) -> PointsPlan:
    directions: Directions
    if domain.ndim == 2:
        directions, units = even_fan(arcs, precision, rule)
    else:
        units = volume.spiral_units(precision)
        directions = volume.Spiral(units, precision)
    points = domain.points().reshape(-1, domain.ndim)
    points = points - (points.min(0) + points.max(0)) / 2
    low, high = points.min(0), points.max(0)
    lengths = (high - low) @ np.abs(units)
    # Along the stripes of a narrow cone, a lag projects to a small part of its length on every band.
    step = probe_pairs(domain)[0] * min(1, width(arcs)) / fineness
    step = float(max(step, lengths.max() / _LONGEST_PATH, lengths.sum() / _MOST_STEPS))
    coordinates = [to_device(values.reshape(domain.shape)) for values in points.T]
    return PointsPlan(domain, pin, directions, Rays(units / step, step, low, high), coordinates, step)
