"""Turning bands on scattered points in 2-D and 3-D, and on volumes.

On points of a lattice, bands with rational slopes are read exactly. Elsewhere each projection is rounded to a
step that is far shorter than the distance between neighbours.
"""

import contextlib
import math
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Domain, Grid
from jaxfields.models.afbf import AngularModel
from jaxfields.models.afbf3d import AFBF3D
from jaxfields.models.base import Model, VariogramModel
from jaxfields.models.fbf import FBF
from jaxfields.numerics.arrays import as_float, to_device
from jaxfields.numerics.cache import cached
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.bands import volume
from jaxfields.samplers.bands.fan import (
    Arcs,
    Fan,
    Support,
    choose_bands,
    sum_band_variograms,
)
from jaxfields.samplers.bands.rays import Rays, even_fan
from jaxfields.samplers.bands.sites import PointsPin, find_lattice, probe_pairs
from jaxfields.samplers.base import Declined, Limits, Request, held
from jaxfields.samplers.error_estimate import ApproximatePlan, largest_error
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import Pin, PinnedPlan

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

    def check(self, family: Family[Any]) -> None:
        if isinstance(self.directions, Fan):
            self.directions.check(family)

    def weights(self, model: BandModel) -> tuple[jax.Array, jax.Array]:
        if isinstance(self.directions, Fan):
            assert isinstance(model, AngularModel)
            return self.directions.weights(model.as_afbf())
        assert isinstance(model, FBF | AFBF3D)
        return self.directions.weights(model)

    def error(self, model: Model, tolerance: float) -> float:
        return max(self.measured(_errors, model))

    def sensitive(self, model: BandModel) -> Limits:
        if isinstance(self.directions, Fan) and isinstance(model, AngularModel):
            return self.directions.sensitive(model, self.tolerance)
        return held(model, "topothesy.arrays", "topothesy.captured") if self.tolerance else {}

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


def build(family: Family[Any], domain: Domain, request: Request) -> PointsPlan:
    """The plan at the precision asked for or the default one, refined until it meets the tolerance."""
    if domain.ndim == 3 and request.rule != "trapezoid":
        raise Declined(f"rule={request.rule!r} is for 2-D; in 3-D the bands have equal shares of the sphere")
    tolerance = request.tolerance
    arcs, narrowest, precision = None, math.pi, volume.DEFAULT_PRECISION
    if domain.ndim == 2:
        cover = Support.of(family)
        arcs, narrowest = cover.arcs, cover.narrowest
        # Half the tolerance is left for rounding.
        precision = cover.precision(tolerance and tolerance / 2)
    precision = request.precision or precision
    # Along the stripes of a narrow cone, a lag projects to a small part of its length on every band.
    fineness = _STEPS_TO_NEIGHBOUR / min(1, narrowest)
    plan = _plan(domain, arcs, precision, request.rule, fineness)
    if tolerance is None:
        return plan
    for _ in range(_MOST_REFINEMENTS):
        errors = [plan.measured(_errors, member) for member in family.known]
        of_bands, rounded = (family.largest(pair[part] for pair in errors) for part in (0, 1))
        if max(of_bands, rounded) <= tolerance:
            if isinstance(plan.directions, Fan):
                return replace(plan, directions=plan.directions.chosen_for(cover, tolerance))
            return plan
        refusal = Declined(
            f"its variogram error is {max(of_bands, rounded):.2g} with {plan.details()}, above the tolerance"
        )
        if of_bands > tolerance or of_bands > 0.8 * rounded:
            if request.precision is not None or of_bands > 100 * tolerance:
                raise refusal
            precision /= 2 ** (1 / (domain.ndim - 1))
        else:
            fineness *= 2
        coarse, plan = plan, _plan(domain, arcs, precision, request.rule, fineness)
        if (plan.step, precision) == (coarse.step, coarse.directions.precision):
            break
    raise refusal


@cached(most=64)
def _errors(model: BandModel, plan: PointsPlan) -> tuple[float, float]:
    """The largest relative errors at a few thousand pairs, before and after rounding."""
    if isinstance(plan.domain, Grid):
        error = largest_error(model, plan)
        return error, error
    pairs = probe_pairs(plan.domain)[1]
    lags = np.subtract(*plan.domain.points().reshape(-1, plan.domain.ndim)[pairs])
    of_bands, rounded = _pair_errors(model, plan, pairs, as_float(lags))
    return float(of_bands), float(rounded)


@jit
def _pair_errors(model: BandModel, plan: PointsPlan, pairs: jax.Array, lags: jax.Array) -> list[jax.Array]:
    (hurst, weights), exact = plan.weights(model), model.variogram_at(lags)
    ends = jnp.stack([values.ravel()[pairs] for values in plan.coordinates], axis=-1)
    variograms = (
        sum_band_variograms(hurst, weights, plan.directions.units, lags),
        plan.rays.pair_variogram(hurst, weights, *ends),
    )
    return [jnp.max(jnp.abs(values - exact) / jnp.where(exact == 0, 1, exact)) for values in variograms]


@cached(most=6)
def _plan(domain: Domain, arcs: Arcs | None, precision: float, rule: str, fineness: float) -> PointsPlan:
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


def _rounded(domain: Domain, pin: Pin, arcs: Arcs | None, precision: float, rule: str, fineness: float) -> PointsPlan:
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
    step = probe_pairs(domain)[0] / fineness
    step = float(max(step, lengths.max() / _LONGEST_PATH, lengths.sum() / _MOST_STEPS))
    coordinates = [to_device(values.reshape(domain.shape)) for values in points.T]
    return PointsPlan(domain, pin, directions, Rays(units / step, step, low, high), coordinates, step)
