"""Exact operator-scaling fields, and their isotropic case in the plane. `separable` has the embedding."""

import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.domains import Grid
from jaxfields.models.fbf import FBF
from jaxfields.models.operator_scaling import OperatorScaling
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, as_float, namespace, nan_unless
from jaxfields.numerics.cache import cached
from jaxfields.numerics.fourier import fast_even_size
from jaxfields.numerics.notices import Refusal
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import Noise, pair_count
from jaxfields.samplers.base import Declined, Limits, Request, self_checked
from jaxfields.samplers.circulant import validity, window
from jaxfields.samplers.circulant.lattice import Coordinate, coordinates, on_grid
from jaxfields.samplers.circulant.separable import Circle, Spectrum, is_clearly_valid, spectrum
from jaxfields.samplers.family import Family
from jaxfields.samplers.pinning import Pin, PinnedPlan
from jaxfields.samplers.torus import check_torus, describe_torus

Scaling = FBF | OperatorScaling
Lattice = tuple[Coordinate, ...]
Circles = tuple[Circle, ...]

_LEAST_WINDOW = 8  # steps; a shorter circle leaves the continuation no room to bend smoothly
_MAX_STEPS = 2**15  # the mixture's tables hold hundreds of numbers for each step
# The hardest isotropic field to embed: a torus that serves it serves every Hurst index.
_SMOOTH = FBF(0.98)


class ScalingPlan(PinnedPlan):
    method: ClassVar[str] = "circulant"
    lattice: Lattice = eqx.field(static=True)
    circles: Circles = eqx.field(static=True)

    @property
    def unpinned_pairs(self) -> int:
        return window.noise_pairs(_torus(self.circles)) + pair_count(len(self.circles))

    def details(self) -> str:
        return f"exact, on a {describe_torus(_torus(self.circles))} torus"

    def check(self, family: Family[Scaling]) -> None:
        if _lattice(family.model, self.domain) != self.lattice:
            raise ValueError("this plan was built for other eigenvectors; build one for this model")
        for model in family.each(_unscaled):
            if not _serves(model, self.lattice, self.circles):
                advice = "build a plan for that model, or for ranges with vary"
                raise Refusal("needs-plan", f"this plan's torus has negative eigenvalues for {model}", advice)

    def sensitive(self, model: Scaling) -> Limits:
        if isinstance(model, FBF) and _serves(_SMOOTH, self.lattice, self.circles):
            return {}
        return self_checked(model, "hurst", "power", *["scale"] * np.ndim(model.scale))

    def prepare_unpinned(self, model: Scaling) -> tuple[jax.Array, jax.Array]:
        found = _spectrum(jax.tree.map(as_float, model), self.lattice, self.circles)
        gain = nan_unless(found.defect <= validity.tolerance(), jnp.max(model.scale) * jnp.exp(found.log_unit / 2))
        return gain * safe.sqrt(found.variances / 2), gain * safe.sqrt(found.slopes)

    def draw_unpinned(self, prepared: tuple[jax.Array, jax.Array], noise: Noise) -> jax.Array:
        (amplitudes, slopes), torus = prepared, _torus(self.circles)
        field = window.window_field(amplitudes, noise, torus, tuple(axis.steps + 1 for axis in self.lattice))
        for axis, slope in enumerate(slopes * noise.normals(window.noise_pairs(torus), slopes.shape)):
            field = field + slope * jax.lax.broadcasted_iota(field.dtype, field.shape, axis)
        return on_grid(field, self.lattice, self.domain.shape)


def _torus(circles: Circles) -> tuple[int, ...]:
    return tuple(2 * circle.half for circle in circles)


def _lattice(model: Scaling, grid: Grid) -> Lattice:
    if getattr(model, "angle", None) is not None:
        raise Declined("it needs other eigenvectors: fixed ones, and no angle")
    return coordinates(grid, getattr(model, "eigenvectors", None))


def _powers(model: Scaling, lattice: Lattice) -> tuple[Array, Array, Array]:
    """``log w``, ``2a`` and ``H`` of ``(Σ_k w_k |x_k|^2a_k)^H``, with x in lattice steps and the largest scale 1."""
    power: Array = getattr(model, "power", model.hurst)
    numbers = np.array([coordinate.number for coordinate in lattice])
    hurst = model.hurst[numbers] if model.hurst.ndim else namespace(model).broadcast_to(model.hurst, numbers.shape)
    exponents = 2 * hurst / power
    log_weights = exponents * np.log([coordinate.unit for coordinate in lattice]).astype(power.dtype)
    if model.scale.ndim:
        log_weights += 2 / power * namespace(model).log(model.scale[numbers] / model.scale.max())
    return log_weights, exponents, power


def _spectrum(model: Scaling, lattice: Lattice, circles: Circles) -> Spectrum:
    return spectrum(*_powers(model, lattice), circles, [coordinate.steps for coordinate in lattice])


@cached(most=256)
def _serves(model: Scaling, lattice: Lattice, circles: Circles) -> bool:
    if is_clearly_valid(*_powers(model, lattice), circles):
        return True
    return validity.is_exact(_spectrum(model, lattice, circles).defect)


def _circles(windows: np.ndarray | Sequence[int], stretch: float) -> Circles:
    halves = (fast_even_size(2 * stretch * max(steps, _LEAST_WINDOW)) // 2 for steps in windows)
    return tuple(Circle(int(half / stretch), half) for half in halves)


def _unscaled(model: Scaling) -> Scaling:
    """One scale for all the axes has no say in the torus, so it may be traced."""
    return model if np.ndim(model.scale) else replace(model, scale=np.ones(()))


@cached(most=256)
def _least_circles(models: list[Scaling], lattice: Lattice, affordable: float = math.inf) -> Circles | None:
    """The first of ever larger tori that serves every model. Trouble comes from a smooth axis that adds little."""
    circles = _circles([coordinate.steps for coordinate in lattice], 1.5)
    # On a thin grid an isotropic field needs a square torus, which is sure to work, so it may go further.
    limit = max(validity.padding_limit(_torus(circles)), 2**26 if isinstance(models[0], FBF) else 0)
    windows = np.array([max(coordinate.steps, _LEAST_WINDOW) for coordinate in lattice], float)
    while math.prod(_torus(circles)) <= min(limit, affordable) and windows.max() <= _MAX_STEPS:
        failing = next((model for model in models if not _serves(model, lattice, circles)), None)
        if failing is None:
            return circles
        if circles == _circles(windows, 2):
            log_weights, exponents, _ = _powers(failing, lattice)
            strength = log_weights + exponents * np.log(windows) + 2 * np.log(2.04 - exponents)
            windows[np.argmin(np.where(exponents > 1, strength, np.inf))] *= 1.5
        circles = _circles(windows, 2)
    return None


@cached(most=256)
def _refusal(model: Scaling, lattice: Lattice) -> str:
    def works(**fields: float) -> bool:
        changed = replace(model, **{name: np.float64(value) for name, value in fields.items()})
        return _least_circles([changed], lattice) is not None

    name, easy = ("hurst", 0.01) if isinstance(model, FBF) else ("power", 1.0)
    text = "every torus up to the size limit has negative eigenvalues"
    if not works(**{name: easy}):
        return f"{text}; the axes differ too much in scale, so choose other units"
    value = validity.nearest(lambda value: works(**{name: value}), float(getattr(model, name)), easy)
    return f"{text}; the nearest that works here is {name}={value:g}"


def build(family: Family[Scaling], grid: Grid, request: Request) -> ScalingPlan:
    lattice = _lattice(family.model, grid)
    steps = [coordinate.steps for coordinate in lattice]
    if max(steps) > _MAX_STEPS:
        raise Declined(f"an axis has {max(steps):,} steps, past the limit of {_MAX_STEPS:,}")
    circles = _circles(steps, 1.5)
    check_torus(_torus(circles))
    models = family.each(_unscaled)
    if isinstance(family.model, FBF):
        affordable = max(2**22, 4 * math.prod(_torus(circles))) if models else math.inf
        circles = _least_circles([_SMOOTH], lattice, affordable) or circles
    if not all(_serves(model, lattice, circles) for model in models):
        larger = _least_circles(models, lattice)
        if larger is None:
            hopeless = next((model for model in models if _least_circles([model], lattice) is None), None)
            raise Declined("no one torus serves all the ranges" if hopeless is None else _refusal(hopeless, lattice))
        circles = larger
    return _plan(grid, lattice, circles)


@cached(most=6)
def _plan(grid: Grid, lattice: Lattice, circles: Circles) -> ScalingPlan:
    return ScalingPlan(grid, Pin(grid), lattice, circles)
