"""The exact posterior of a small field that is seen through a linear operator."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.conditioning.operators import Indirect
from jaxfields.conditioning.posterior import MeanAndVariance
from jaxfields.domains import Domain
from jaxfields.models.base import Model
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import matmul, nan_unless
from jaxfields.numerics.decompositions import positive_solver, solve_lower
from jaxfields.numerics.double import Wide, in_float64
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.trees import Pytree
from jaxfields.numerics.white_noise import KeyNoise, key_words
from jaxfields.samplers.dense import Kernel, semidefinite_factor


class MatrixPosterior(Pytree):
    model: Model
    points: Wide
    matrix: jax.Array  # (values, points)
    values: jax.Array
    nugget: jax.Array
    terms: jax.Array  # (points, terms), of the unknown mean and the drift
    mean: jax.Array  # on the domain

    @classmethod
    def of(cls, model: Model, domain: Domain, indirect: Indirect) -> Self:
        rows = np.flatnonzero(indirect.known)
        matrix = jax.jit(jax.jacrev(lambda field: indirect(field).ravel()[rows]))(jnp.zeros(domain.shape))
        return cls(
            model=model,
            points=Wide.of(domain.points().reshape(-1, domain.ndim)),
            matrix=matrix.reshape(len(rows), -1),
            values=indirect.values.ravel()[rows],
            nugget=indirect.nugget.ravel()[rows],
            terms=indirect.terms,
            mean=jnp.full(domain.shape, indirect.mean),
        )

    def moments(self) -> MeanAndVariance:
        return _moments(self)

    def sample(self, key: jax.Array, indices: np.ndarray) -> jax.Array:
        return _sample(self, key, indices)

    def _shaped(self, flat: jax.Array) -> jax.Array:
        return nan_unless(self.model.is_valid() & (self.nugget >= 0).all(), flat.reshape(self.mean.shape))


@jit
def _moments(posterior: MatrixPosterior) -> MeanAndVariance:
    mean, variance = map(posterior._shaped, in_float64(_universal_kriging, posterior, None))
    return (posterior.mean + mean, variance)


@jit
def _sample(posterior: MatrixPosterior, key: jax.Array, indices: jax.Array) -> jax.Array:
    shape = (sum(posterior.matrix.shape),)
    normals = jax.vmap(lambda index: KeyNoise(key_words(key), index).normals(0, shape), out_axes=1)(indices.ravel())
    samples = jax.vmap(posterior._shaped)(in_float64(_universal_kriging, posterior, normals)[1])
    return (posterior.mean[None] + samples).reshape(*indices.shape, *posterior.mean.shape)


def _universal_kriging(problem: MatrixPosterior, normals: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """The mean, with the variance; or, for ``normals`` ``(points + values, n)``, with n samples."""
    matrix, terms, size = problem.matrix, problem.terms, len(problem.terms)
    kernel = Kernel.of(problem.model, problem.points)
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
