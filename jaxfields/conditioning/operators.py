"""The posterior of a field on a grid, given ``values = operator(field) + noise`` for a user's linear function.

A small problem is solved densely and exactly. A large one is solved on the torus by conjugate gradients, with the
precision ``Q + Aᵀ N⁻¹ A``, and its samples perturb the right side (Papandreou and Yuille, 2010).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.lattice.images import ERROR_TOLERANCE, MEAN_TOLERANCE, VARIANCE_WORDS
from jaxfields.conditioning.lattice.instrument import JITTER
from jaxfields.conditioning.lattice.solver import solve
from jaxfields.conditioning.lattice.torus import Gaps, convolve, eigenvalues, without_mean
from jaxfields.conditioning.observations import KrigingData
from jaxfields.domains import Domain, Grid
from jaxfields.models.base import DensityModel, Model
from jaxfields.models.spectra.folding import Folding, folding_for
from jaxfields.models.sums import has_density
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, as_float, float_dtype, matmul, nan_unless, to_device
from jaxfields.numerics.decompositions import positive_solver, solve_lower
from jaxfields.numerics.double import Wide, in_float64
from jaxfields.numerics.programs import control
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import eagerly, is_concrete
from jaxfields.numerics.white_noise import KeyNoise, key_words, pair_count
from jaxfields.samplers.dense import MAX_DENSE, Kernel, semidefinite_factor

Operator = Callable[[jax.Array], jax.Array]
_VARIANCE_DRAWS, _PROBES = 32, 16
_POOLED_SIDE = {1: 15, 2: 5, 3: 3}  # of the window over which the draws' squares are averaged


class Outcome(NamedTuple):
    mean: jax.Array
    others: jax.Array  # the variance, or samples
    converged: jax.Array


def _is_fixed(operator: Operator, domain: Domain) -> bool:
    """Whether it closes over no traced value, so that it can be tried now."""
    return is_concrete(jax.make_jaxpr(operator)(jax.ShapeDtypeStruct(domain.shape, float_dtype())).consts)


def check_operator(operator: object, domain: Domain, shape: tuple[int, ...]) -> None:
    """It must take a field to values of this shape, and be linear as far as two random fields show."""
    if not callable(operator):
        raise TypeError(f"operator must be a function of the field; got {type(operator).__name__}")
    try:
        result = jax.eval_shape(operator, jax.ShapeDtypeStruct(domain.shape, float_dtype()))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"operator must be a JAX function of a field of shape {domain.shape}; it failed: {error}"
        ) from None
    if getattr(result, "shape", None) != shape:
        raise ValueError(f"operator must give the values' shape {shape}; it gives {getattr(result, 'shape', result)}")
    if not jnp.issubdtype(result.dtype, np.floating):
        raise ValueError(f"operator must give real numbers; it gives {result.dtype}")
    if not _is_fixed(operator, domain):
        return
    first, second = np.random.default_rng(0).normal(size=(2, *domain.shape))
    with eagerly():
        images = [operator(to_device(field)) for field in (first, second, 3 * first - 5 * second)]
    one, other, both = (np.asarray(image, float) for image in images)
    if not np.abs(3 * one - 5 * other - both).max() <= 1e-3 * np.abs(both).max() > 0:
        raise ValueError("operator must be linear, with operator(a·x + b·y) = a·operator(x) + b·operator(y), and not 0")


def through_operator(
    model: Model,
    domain: Domain,
    readings: KrigingData,
    operator: Operator,
    key: jax.Array | None,
    indices: Array | None,
) -> Outcome:
    """With a key, the samples of those numbers; otherwise the variance."""
    check_operator(operator, domain, readings.values.shape)
    known, mean = readings.known, as_float(0.0 if readings.mean is None else readings.mean)
    # What the operator closes over becomes arguments, so that it may be traced.
    traced = jax.make_jaxpr(operator)(jnp.zeros(domain.shape))

    def apply(field: jax.Array) -> jax.Array:
        return jnp.where(known, jax.core.eval_jaxpr(traced.jaxpr, traced.consts, field)[0], 0)

    values = jnp.where(known, as_float(readings.values), 0) - apply(jnp.full(domain.shape, mean))
    nugget = jnp.broadcast_to(jnp.where(known, as_float(readings.nugget), 1), known.shape)
    if max(domain.size, known.sum()) <= MAX_DENSE:
        rows = np.flatnonzero(known)
        matrix = jax.jit(jax.jacrev(lambda field: apply(field).ravel()[rows]))(jnp.zeros(domain.shape))
        points = Wide.of(domain.points().reshape(-1, domain.ndim))
        terms = to_device(np.ones((domain.size, int(readings.mean is None))))
        terms = jnp.hstack([terms, readings.drift_at(domain)])
        problem = _Dense(
            model, points, matrix.reshape(len(rows), -1), values.ravel()[rows], nugget.ravel()[rows], terms
        )
        found = _dense(problem, key, indices)
    else:
        if (
            not (isinstance(domain, Grid) and has_density(model))
            or readings.mean is not None
            or readings.drift is not None
        ):
            raise ValueError(
                f"past {MAX_DENSE:,} points or values, an operator needs a Grid and a model with a spectral density, "
                "and neither a mean nor a drift"
            )
        if is_concrete(readings.nugget) and not np.broadcast_to(readings.nugget, known.shape)[known].all():
            raise ValueError(f"past {MAX_DENSE:,} points or values, an operator needs a nugget above 0")
        folding = folding_for(domain.spacing, model.quadrature_hints().smooth)  # type: ignore[attr-defined]
        gaps = Gaps.of(_seen(apply, domain, known), domain.spacing)
        found = jit(functools.partial(_iterative, apply))(model, folding, gaps, values, nugget, key, indices)
    shape = domain.shape if indices is None else (*indices.shape, *domain.shape)
    others = found.others.reshape(shape) + (0 if key is None else mean)
    valid = model.is_valid() & (nugget >= 0).all()
    return Outcome(
        nan_unless(valid, found.mean.reshape(domain.shape) + mean), nan_unless(valid, others), found.converged
    )


class _Dense(NamedTuple):
    model: Model
    points: Wide
    matrix: jax.Array  # (values, points)
    values: jax.Array
    nugget: jax.Array
    terms: jax.Array  # (points, terms) of the unknown mean and the drift


@jit
def _dense(problem: _Dense, key: jax.Array | None, indices: jax.Array | None) -> Outcome:
    normals = None
    if key is not None and indices is not None:
        shape = (sum(problem.matrix.shape),)
        normals = jax.vmap(lambda index: KeyNoise(key_words(key), index).normals(0, shape), out_axes=1)(indices.ravel())
    return Outcome(*in_float64(_universal_kriging, problem, normals), jnp.ones((), bool))


def _universal_kriging(problem: _Dense, normals: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    matrix, terms, size = problem.matrix, problem.terms, len(problem.terms)
    kernel = Kernel.of(problem.model, problem.points.joined())
    covariance = kernel.matrix(jnp.arange(size)) + kernel.halves[:, None] + kernel.halves[None]
    cross = matmul(matrix, covariance)
    deviation, factor = semidefinite_factor(matmul(cross, matrix.T) + jnp.diag(problem.nugget))

    def whiten(right: jax.Array) -> jax.Array:
        return solve_lower(
            factor, right * jnp.where(deviation > 0, 1 / jnp.where(deviation > 0, deviation, 1), 0)[:, None]
        )

    # A term that the operator cannot see, as a gradient cannot see the mean, is held at 0.
    visible = jnp.abs(matmul(matrix, terms)).max(0) > 1e-5 * matmul(jnp.abs(matrix), jnp.abs(terms)).max(0)
    terms = terms * visible[None]
    cross, seen = whiten(cross), whiten(matmul(matrix, terms))
    unexplained = terms.T - matmul(seen.T, cross)
    gram = matmul(seen.T, seen)
    pulled = (
        positive_solver(gram + jnp.diag(jnp.where(visible, 1e-12 * jnp.diagonal(gram), 1)))(unexplained)
        if len(gram)
        else unexplained
    )

    def predict(values: jax.Array) -> jax.Array:
        return matmul((cross + matmul(seen, pulled)).T, whiten(values))

    mean = predict(problem.values[:, None])
    if normals is None:
        return mean, jnp.maximum(jnp.diagonal(covariance) - (cross**2).sum(0) + (unexplained * pulled).sum(0), 0)
    spread, root = semidefinite_factor(covariance)
    fields = spread[:, None] * matmul(root, normals[:size])
    return mean, (
        mean + fields - predict(matmul(matrix, fields) + safe.sqrt(problem.nugget)[:, None] * normals[size:])
    ).T


def _seen(apply: Operator, grid: Grid, known: np.ndarray) -> np.ndarray:
    """The points on which some value depends."""
    if not _is_fixed(apply, grid):
        return np.ones(grid.shape, bool)
    with eagerly():
        pull = jax.vjp(apply, jnp.zeros(grid.shape))[1]
        (reach,) = pull(to_device(np.random.default_rng(0).normal(size=known.shape)))
    return np.asarray(reach) != 0


def _iterative(
    apply: Operator,
    model: DensityModel,
    folding: Folding,
    gaps: Gaps,
    values: jax.Array,
    nugget: jax.Array,
    key: jax.Array | None,
    indices: jax.Array | None,
) -> Outcome:
    covariance, log_unit = eigenvalues(model, folding, gaps.torus)
    unit, covariance = jnp.exp(log_unit / 2), covariance + JITTER
    precision, weights = without_mean(1 / covariance), unit / jnp.sqrt(nugget)

    def seen(field: jax.Array) -> jax.Array:
        return weights * apply(gaps.cropped(field))

    def pulled(residuals: jax.Array) -> jax.Array:
        return jax.vjp(seen, jnp.zeros(gaps.torus))[1](residuals)[0]

    # The part of Aᵀ N⁻¹ A that is the same everywhere, from the spectrum of its action on white noise.
    def probe(total: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
        white = KeyNoise(jnp.asarray(~VARIANCE_WORDS), index).normals(0, values.shape)
        return total + jnp.abs(jnp.fft.rfftn(pulled(white))) ** 2 / (_PROBES * gaps.known.sum()), None

    information = control.scan(probe, jnp.zeros_like(precision), jnp.arange(_PROBES, dtype=np.uint32))[0]
    inside, in_gaps = jax.lax.stop_gradient(1 / (1 / covariance + information)), gaps.preconditioner(covariance)

    def solved(right: jax.Array, tolerance: float) -> tuple[jax.Array, jax.Array]:
        field, converged = solve(
            lambda field: convolve(precision, field) + pulled(seen(field)),
            right,
            lambda residual: convolve(inside, residual) + in_gaps(residual),
            tolerance,
        )
        return unit * gaps.cropped(field), converged

    def error(words: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        noise = KeyNoise(words, index)
        right = convolve(safe.sqrt(precision), noise.normals(0, gaps.torus))
        return solved(right + pulled(noise.normals(pair_count(math.prod(gaps.torus)), values.shape)), ERROR_TOLERANCE)

    mean, converged = solved(pulled(weights * values / unit), MEAN_TOLERANCE[float_dtype().name])
    if key is not None and indices is not None:
        errors, each = control.scan(lambda _, index: (None, error(key_words(key), index)), None, indices.ravel())[1]
        return Outcome(mean, mean[None] + errors, converged & each.all())

    def add(total: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        found, converged = error(jnp.asarray(VARIANCE_WORDS), index)
        return total + found**2 / _VARIANCE_DRAWS, converged

    squares, each = control.scan(add, jnp.zeros_like(mean), jnp.arange(_VARIANCE_DRAWS, dtype=np.uint32))
    window, steps = (_POOLED_SIDE[mean.ndim],) * mean.ndim, (1,) * mean.ndim
    sums, counts = (
        jax.lax.reduce_window(part, 0.0, jax.lax.add, window, steps, "SAME") for part in (squares, jnp.ones_like(mean))
    )
    return Outcome(mean, sums / counts, converged & each.all())
