"""Exact stationary fields by circulant embedding (Wood and Chan, 1994; Dietrich and Newsam, 1997).

A smooth covariance has eigenvalues far below float32's rounding, and a user's has no formula to rearrange. So
the eigenvalues are found in float64, whatever the precision of the samples.

A covariance that dies out early would fit a torus of under twice the grid's side. That is not taken, since under
`jit` its reach is unknown, and a key must give the same field there.
"""

import functools
import math
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.domains import Grid, rounded_up
from jaxfields.models.stationary import Exponential, Matern, RadialModel, StationaryModel
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, Numbers, as_float, matmul, namespace, nan_unless
from jaxfields.numerics.cache import cached
from jaxfields.numerics.double import in_float64
from jaxfields.numerics.fourier import fast_even_size, half_spectrum_shape
from jaxfields.numerics.notices import Refusal
from jaxfields.numerics.tracing import eagerly
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import Noise
from jaxfields.samplers.base import Declined, Limits, Plan, Request, corner, self_checked
from jaxfields.samplers.circulant import nesting, validity, window
from jaxfields.samplers.circulant.mixture import GaussianSpectra
from jaxfields.samplers.circulant.nesting import Torus
from jaxfields.samplers.family import Family
from jaxfields.samplers.torus import check_torus, describe_torus

# Small grids get room that costs nothing, so that one plan serves a wide range of lengths.
_LEAST_SIDE = {1: 512, 2: 64, 3: 16}
_LONGEST_MIXED = 2**13  # side of a torus whose Gaussians' spectra are worth holding
_DIED_OUT = 1e-20  # below this correlation at the edge, a larger torus has the same eigenvalues


class StationaryPlan(Plan):
    method: ClassVar[str] = "circulant"
    domain: Grid
    tori: tuple[Torus, ...] = eqx.field(static=True)  # from the least, which the grid alone decides, to the one used
    gaussians: GaussianSpectra | None = None

    @property
    def torus(self) -> Torus:
        return self.tori[-1]

    @property
    def noise_pairs(self) -> int:
        return math.prod(half_spectrum_shape(self.tori[0])) + nesting.extra_pairs(self.tori)

    def details(self) -> str:
        return f"exact, on a {describe_torus(self.torus)} torus"

    def check(self, family: Family[StationaryModel]) -> None:
        for model in family.each(_unscaled):
            if not _serves(model, rounded_up(self.domain), self.torus):
                advice = "build a plan for the longest and smoothest covariance that you need, or for ranges with vary"
                raise Refusal("needs-plan", f"this plan's torus has negative eigenvalues for {model}", advice)

    def sensitive(self, model: StationaryModel) -> Limits:
        if isinstance(model, Exponential) and self.domain.ndim == 1:  # a convex covariance embeds in any circle
            return {}
        return self_checked(model, "length", "angle", "smoothness", "function")

    def prepare(self, model: StationaryModel) -> jax.Array:
        find = functools.partial(_amplitudes, rounded_up(self.domain), self.torus)
        amplitudes, defect = in_float64(find, replace(model, scale=None), self.gaussians)
        amplitudes = amplitudes.T if len(self.tori) == 1 else amplitudes
        return nan_unless(defect <= validity.tolerance(), model.scale * amplitudes)

    def draw(self, prepared: jax.Array, noise: Noise) -> jax.Array:
        # A window takes its half spectrum on the first axis, so it is drawn with the axes reversed.
        least = self.tori[0][::-1]
        if len(self.tori) == 1:
            return window.window_field(prepared, noise, least, self.domain.shape[::-1]).T
        flat = jnp.full(half_spectrum_shape(self.tori[0])[::-1], math.prod(least) ** -0.5)
        white = window.window_field(flat, noise, least, least).T
        whole = nesting.nested_field(prepared, white, noise, flat.size, self.tori, rounded_up(self.domain).shape)
        return corner(whole, self.domain)

    def enclosing(self) -> Self:
        return replace(self, domain=rounded_up(self.domain))


def _unscaled(model: StationaryModel) -> StationaryModel:
    """The scale has no say in the torus, so it may be traced."""
    return replace(model, scale=np.ones(()))


def _mixing_smoothness(model: StationaryModel) -> Numbers | None:
    """ν, if the model is an isotropic Matérn covariance."""
    if model.length.ndim or not isinstance(model, Exponential | Matern):
        return None
    return model.smoothness if isinstance(model, Matern) else 0.5


def _amplitudes(
    grid: Grid, torus: Torus, model: StationaryModel, gaussians: GaussianSpectra | None
) -> tuple[jax.Array, Array]:
    lags, smoothness = _lags(model, grid, torus), _mixing_smoothness(model)
    variances: Array
    if gaussians is None or smoothness is None:
        variances, defect = _spectrum(model.correlation_at(lags), grid, torus)
    else:
        variances = gaussians.variances(as_float(smoothness), jnp.asarray(model.length))
        lines = [model.correlation_at([lag.ravel()]) for lag in lags]
        # The weight of Gaussians wider than the plan's would be missing from the variance.
        total = functools.reduce(
            lambda sums, size: matmul(sums, validity.multiplicity(size, sums)), torus[::-1], variances
        )
        defect = jnp.maximum(_defect(variances, variances.max(), lines, grid, torus), jnp.abs(total - 1))
    amplitudes = safe.sqrt(variances)
    for axis, size in enumerate(torus[:-1]):
        if amplitudes.shape[axis] < size:
            amplitudes = amplitudes.take(np.minimum(np.arange(size), size - np.arange(size)), axis)
    return amplitudes, defect


def _lags(model: StationaryModel, grid: Grid, torus: Torus) -> list[Array]:
    """The lags that need finding. The last axis needs one sign, and so do all if the covariance is even in each."""
    xp, lags = namespace(model), []
    mirrored = isinstance(model, RadialModel) and model.angle is None
    for axis, size in enumerate(torus):
        index = xp.arange(size // 2 + 1 if mirrored or axis == len(torus) - 1 else size, dtype=model.length.dtype)
        signed = xp.where(index > size // 2, index - size, index)
        lags.append(validity.along(signed * (grid.spacing[axis] * (grid.shape[axis] > 1)), axis, grid.ndim))
    return lags


def _variances(correlations: Array, torus: Torus) -> Array:
    """The inverse transform, at frequencies laid out as the lags are."""
    xp, ndim = namespace(correlations), len(torus)
    fft = scipy.fft if xp is np else xp.fft
    if all(count == size // 2 + 1 for count, size in zip(correlations.shape, torus, strict=True)):
        for size in reversed(torus):
            correlations = xp.moveaxis(fft.irfft(correlations, size)[..., : size // 2 + 1], -1, 0)
        return correlations
    # Lags of half a period are never used; there the two signs share their mean, which makes the input Hermitian.
    for axis in (0, -1):
        plane = correlations[..., axis]
        plane = (plane + xp.roll(xp.flip(plane), 1, tuple(range(ndim - 1)))) / 2
        last = xp.arange(correlations.shape[-1]) == axis % correlations.shape[-1]
        correlations = xp.where(validity.along(last, ndim - 1, ndim), plane[..., None], correlations)
    return fft.irfftn(correlations, torus)[..., : torus[-1] // 2 + 1]


def _spectrum(correlations: Array, grid: Grid, torus: Torus) -> tuple[Array, Array]:
    """The variances for the correlations at `_lags`, and the embedding's defect."""
    xp, variances = namespace(correlations), _variances(correlations, torus)
    lines = [xp.moveaxis(correlations, axis, -1)[(0,) * (grid.ndim - 1)] for axis in range(grid.ndim)]
    return variances, _defect(variances, xp.abs(correlations).mean(), lines, grid, torus)


def _defect(variances: Array, typical: Numbers, lines: Sequence[Array], grid: Grid, torus: Torus) -> Array:
    """``lines`` are the correlations along each axis, and ``typical`` is their mean size over the torus."""
    xp, ndim, origin = namespace(variances), grid.ndim, lines[0][0]
    # Only what is negative beyond the rounding of the transform counts.
    negative = xp.maximum(-variances - 8 * np.finfo(np.float64).eps * typical, 0)
    for axis, size in enumerate(torus):  # fold each frequency onto its opposite
        if negative.shape[axis] > size // 2 + 1:
            index = np.arange(size // 2 + 1)
            negative = (xp.take(negative, index, axis) + xp.take(negative, -index % size, axis)) / 2
        negative = negative * validity.along(validity.multiplicity(size, negative), axis, ndim)
    steps = [max(size - 1, 1) for size in grid.shape]
    variograms = [(origin - line[1], origin - line[1 : steps[axis] + 1].min()) for axis, line in enumerate(lines)]
    in_variance = negative.sum() / xp.maximum(origin, 1e-30)
    return xp.maximum(validity.defect(negative, steps, variograms), in_variance)


def _host_correlations(model: StationaryModel, lags: Sequence[Array]) -> np.ndarray:
    with eagerly(), jax.enable_x64(True):
        return np.asarray(model.correlation_at(lags))


@cached(most=256)
def _edges(model: StationaryModel, grid: Grid, torus: Torus) -> np.ndarray:
    """The largest correlation at half a period along each axis."""
    lags, edges = _lags(model, grid, torus), np.zeros(grid.ndim)
    for axis in np.flatnonzero(np.array(grid.shape) > 1):
        face = [np.take(lag, [torus[k] // 2], k) if k == axis else lag for k, lag in enumerate(lags)]
        opposite = [-lag if k == axis else lag for k, lag in enumerate(face)]
        edges[axis] = max(np.abs(_host_correlations(model, side)).max() for side in (face, opposite))
    return edges


@cached(most=256)
def _serves(model: StationaryModel, grid: Grid, torus: Torus) -> bool:
    if model.known_positive_definite:
        # If the covariance has died out before it wraps, the eigenvalues are its aliased spectral density.
        variograms = 1 - _host_correlations(model, list(np.diag(grid.spacing)))
        wrapped = _edges(model, grid, torus).max() * math.sqrt(math.prod(torus))
        if 4 * wrapped < validity.tolerance() / 10 * variograms.min():
            return True
    return validity.is_exact(_spectrum(_host_correlations(model, _lags(model, grid, torus)), grid, torus)[1])


def _least_torus(grid: Grid) -> Torus:
    return tuple(fast_even_size(max(2 * size, _LEAST_SIDE[grid.ndim])) if size > 1 else 2 for size in grid.shape)


def _enlarged(model: StationaryModel, grid: Grid, torus: Torus) -> Torus:
    """Twice as long on the axes where the covariance is furthest from dying out."""
    edges = _edges(model, grid, torus)
    grow = ~(edges < edges.max() ** 1.5 / 2) & (np.array(grid.shape) > 1)
    return tuple(np.where(grow, 2 * np.array(torus), torus).tolist())


@cached(most=256)
def _search(models: list[StationaryModel], grid: Grid) -> tuple[tuple[Torus, ...], StationaryModel | None]:
    """The tori tried, and a model that the last one does not serve, if there is any."""
    tori = [_least_torus(grid)]
    while failing := next((model for model in models if not _serves(model, grid, tori[-1])), None):
        larger = _enlarged(failing, grid, tori[-1])
        died_out = not _edges(failing, grid, tori[-1]).max() > _DIED_OUT
        if died_out or math.prod(larger) > validity.padding_limit(_least_torus(grid)):
            break
        tori.append(larger)
    return tuple(tori), failing


@cached(most=256)
def _refusal(model: StationaryModel, grid: Grid, torus: Torus) -> str:
    text = f"the covariance has negative eigenvalues on every torus up to {describe_torus(torus)}"
    if not model.known_positive_definite:
        text += " (is function finite, even and positive definite?)"
    for halvings in range(1, 41 if _edges(model, grid, torus).max() > _DIED_OUT else 1):
        length = np.vectorize(lambda value: float(f"{value:.3g}"))(model.length / 2**halvings)
        shorter = replace(model, length=length)
        if _edges(shorter, grid, torus).max() < 1e-2 and _search([shorter], grid)[1] is None:
            return f"{text}; the nearest that works here, by halving, is length={length.tolist()}"
    return text


def build(family: Family[StationaryModel], grid: Grid, request: Request) -> StationaryPlan:
    whole = rounded_up(grid)
    check_torus(_least_torus(whole))
    tori, failing = _search(family.each(_unscaled), whole)
    if failing is not None:
        raise Declined(_refusal(failing, whole, tori[-1]))
    mixes = _mixing_smoothness(family.model) is not None and grid.ndim == 2 and min(grid.shape) > 1
    return StationaryPlan(
        grid, tori, _gaussians(whole, tori[-1]) if mixes and max(tori[-1]) <= _LONGEST_MIXED else None
    )


_gaussians = cached(most=6)(GaussianSpectra.of)
