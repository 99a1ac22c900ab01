"""The density of a field's values on a grid: its own, plus the aliases that sampling folds in from beyond Nyquist.

The aliases' sum varies slowly, so it is worked out on a few nodes and interpolated. Near aliases are added one by
one under a smooth window. What the window leaves is so smooth that it folds to white noise, and one integral gives it.
Frequencies here are in radians per step, and densities are the variance per unit of those.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.models.base import DensityModel, safe_log
from jaxfields.models.fbf import FGN, unchecked_fbf
from jaxfields.models.sums import Sum
from jaxfields.models.transform import beyond, rays
from jaxfields.numerics.arrays import Array, Numbers, as_float, matmul, namespace, to_device
from jaxfields.numerics.cache import cached
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.serialisation import serialisable
from jaxfields.numerics.special import versine

MAX_ALIASES = 2**26
_PERIODS = {1: 16, 2: 3, 3: 3}  # of aliases on each side; these leave under 3e-4 of the variogram at one step
_NODES = {1: 256, 2: 48, 3: 16}  # along the coarsest axis, for a density that may jump
_TAIL_STEP, TAIL_SPAN = 0.125, 8  # in log frequency, and the steps in one e-fold


@serialisable
class Folding(NamedTuple):
    """Where a density is needed, in units of the finest spacing. The arrays are NumPy's, or JAX's in a plan."""

    nodes: Array  # (*counts, d): the centres of equal cells over the grid's frequencies
    shifts: Array  # (aliases, d)
    window: Array  # (*counts, aliases)
    tail: Array  # (rays, radii, d)
    tail_volumes: Array  # (radii,)
    ratios: Array  # (d,): each spacing over the finest
    log_unit: Array  # the log of the finest spacing

    @classmethod
    def of(cls, spacing: Sequence[float], nodes: int | None = None) -> "Folding":
        ratios = tuple(round(step / min(spacing), 12) for step in spacing)
        return cls._make((*_tables(ratios, nodes or _NODES[len(spacing)]), np.array(ratios), np.log(min(spacing))))


@cached(most=8)
def _tables(ratios: tuple[float, ...], count: int) -> tuple[np.ndarray, ...]:
    ndim, steps = len(ratios), np.array(ratios)
    corner, top = _window_ends(steps)
    periods = np.round((top * steps / math.pi - 1) / 2).astype(int)
    # Along a fine axis, the aliases from a coarse one are peaked.
    counts = np.minimum(count * np.round(steps.max() / steps), max(count, 256)).astype(int)
    work = np.prod(2.0 * periods + 1) * counts.prod()
    check_size("the number of aliases to sum", work, MAX_ALIASES, "the spacings differ too much")

    def lattice(axes: list[np.ndarray]) -> np.ndarray:
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) * 2 * math.pi / steps

    nodes = lattice([(np.arange(size) + 0.5) / size - 0.5 for size in counts])
    shifts = lattice([np.arange(-most, most + 1) for most in periods]).reshape(-1, ndim)
    lengths = np.linalg.norm(shifts, axis=1)
    shifts = shifts[(lengths > 0) & (lengths < top + corner / 2)]
    window = alias_window(np.linalg.norm(nodes[..., None, :] + shifts, axis=-1), steps)
    return nodes, shifts, window, *tail_rule(steps)


def _window_ends(ratios: np.ndarray) -> tuple[float, float]:
    return math.pi * float(np.linalg.norm(1 / ratios)), math.pi * (2 * _PERIODS[len(ratios)] + 1)


def alias_window(radii: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """The share of an alias that is summed on its own. The rest is left to `tail_rule`."""
    corner, top = _window_ends(ratios)
    return np.where(radii < corner, 1, scipy.special.erfc(5.6 * ((radii - corner) / (top - corner) - 0.5)) / 2)


def tail_rule(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies ``(rays, radii, d)`` and volumes ``(radii,)`` that integrate what the window leaves."""
    ndim = len(ratios)
    units, share = rays(ndim, 16 if ndim == 2 else 48)
    radii = _window_ends(ratios)[0] * np.exp(_TAIL_STEP * np.arange(12 * TAIL_SPAN))
    volumes = (1 - alias_window(radii, ratios)) * radii**ndim * share * _TAIL_STEP
    return units[:, None] * radii[:, None], volumes


def torus_axes(torus: Sequence[int]) -> list[jax.Array]:
    """The frequencies of ``rfftn``, in radians per step."""
    cycles = [*map(np.fft.fftfreq, torus[:-1]), np.fft.rfftfreq(torus[-1])]
    # The barrier stops XLA from working out whole lattices while it compiles.
    return [jax.lax.optimization_barrier(as_float(2 * np.pi * along)) for along in cycles]


def stencil(frequencies: Array, count: int) -> tuple[Array, Array]:
    """The four nodes ``(n, 4)`` nearest to ``frequencies`` ``(n,)`` on one axis, and their weights in a cubic."""
    xp = namespace(frequencies)
    place = (frequencies / (2 * math.pi) + 0.5) * count - 0.5
    cell = xp.clip(xp.floor(place), 1, count - 3)
    t = place - cell
    weights = [-t * (t - 1) * (t - 2), 3 * (t * t - 1) * (t - 2), -3 * t * (t + 1) * (t - 2), t * (t * t - 1)]
    return cell.astype(np.int32)[:, None] + np.arange(-1, 3, dtype=np.int32)[None], xp.stack(weights, axis=1) / 6


def interpolation_matrix(frequencies: Array, count: int) -> Array:
    """`stencil` as a matrix ``(n, count)``."""
    nodes, weights = stencil(frequencies, count)
    return functools.reduce(
        operator.add, (weights[:, k, None] * (nodes[:, k, None] == np.arange(count)[None]) for k in range(4))
    )


def _own(model: DensityModel, folding: Folding, frequencies: Array, softness: Numbers, gain: Numbers) -> Array:
    """The density per radian per step, over ``exp(gain)``, at frequencies in units of the finest spacing."""
    inverse = jnp.exp(-folding.log_unit)
    log_cell = jnp.log(folding.ratios).sum() + len(folding.ratios) * folding.log_unit
    return jnp.exp(model.log_density_at(inverse * frequencies, softness * inverse) - (log_cell + gain))


def _aliases(model: DensityModel, folding: Folding, gain: Numbers) -> jax.Array:
    counts = np.array(folding.nodes.shape[:-1])
    softness = (2 * math.pi / (counts * folding.ratios)).min() * (1 - 1e-3)
    near = _own(model, folding, folding.nodes[..., None, :] + folding.shifts, softness, gain) * folding.window
    radii = jnp.linalg.norm(folding.tail[:1], axis=-1)
    far = _own(model, folding, folding.tail, _TAIL_STEP * radii, gain - jnp.log(folding.tail_volumes + 1e-30)[None])
    white = (far.sum() + beyond(far, TAIL_SPAN).sum()) * folding.ratios.prod() / (2 * math.pi) ** len(counts)
    return near.sum(-1) + white


def folded_density(
    model: DensityModel,
    folding: Folding,
    frequencies: Array | Sequence[jax.Array],
    softness: Numbers = 0.0,
    log_variance: Numbers = 0.0,
    share: Callable[[jax.Array], jax.Array] | None = None,
) -> jax.Array:
    """The density of point samples, in units of ``exp(log_variance)``, at frequencies in [−π, π] radians per step.

    ``frequencies`` is an array ``(n, d)``, or a list of the d axes of a lattice. ``softness`` is in radians per
    finest step. At frequency 0 only the aliases count, since the mean is not a fluctuation. ``share``
    scales all but the aliases, as a function of frequency in radians per finest step.
    """
    if isinstance(model, Sum):
        parts = (folded_density(term, folding, frequencies, softness, log_variance) for term in model.density_terms())
        return functools.reduce(jnp.add, parts)
    on_lattice = isinstance(frequencies, Sequence)
    points = jnp.stack(jnp.meshgrid(*frequencies, indexing="ij"), -1) if on_lattice else jnp.asarray(frequencies)
    if isinstance(model, FGN):
        # Its tail oscillates, so it does not fold to white noise; but it is the path's tail, filtered.
        path = folded_density(unchecked_fbf(model.hurst, model.scale), folding, frequencies, softness, log_variance)
        steps = model.step * jnp.exp(-folding.log_unit)
        return jnp.where(jnp.abs(steps - jnp.round(steps)) < 1e-4, 2 * versine(steps * points[..., 0]), jnp.nan) * path
    zero = functools.reduce(jnp.logical_and, [part == 0 for part in jnp.unstack(points, axis=-1)])
    own = _own(model, folding, jnp.where(zero[..., None], 1, points / folding.ratios), softness, log_variance)

    own = own if share is None else own * share(points / folding.ratios)

    def spread(table: jax.Array) -> jax.Array:
        if on_lattice:
            for along in frequencies:
                table = jnp.tensordot(table, interpolation_matrix(along, len(table)), (0, 1), precision="highest")
            return table
        first, *others = (interpolation_matrix(points[:, k], size) for k, size in enumerate(table.shape))
        table = matmul(first, table.reshape(len(table), -1)).reshape(-1, *table.shape[1:])
        for matrix in others:
            table = jnp.einsum("nk...,nk->n...", table, matrix, precision="highest")
        return table

    # Blur makes the aliases fall by many powers of ten, which only their log follows; but a log overshoots at a jump.
    aliases = _aliases(model, folding, log_variance)
    top = jax.lax.stop_gradient(jnp.maximum(aliases.max(), 1e-37))
    if model.quadrature_hints().smooth:
        # Underflow is such a jump. It comes only when `top` is negligible, and so is e⁷ times `top`.
        folded = top * jnp.exp(jnp.minimum(spread(safe_log(aliases / top + 1e-30)), 7))
    else:
        folded = jnp.maximum(spread(aliases), 0)
    return jnp.where(zero, 0, own) + folded


def folding_for(spacing: Sequence[float], smooth: bool) -> Folding:
    """Tables in the working precision. A smooth density needs half the nodes."""
    return jax.tree.map(to_device, Folding.of(spacing, _NODES[len(spacing)] // 2 if smooth else None))
