"""What every local model provides: its tangent field, and the structure tensor of that."""

import abc
from typing import Annotated, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfields.domains import Domain, Grid
from jaxfields.models.base import IntrinsicModel, Model
from jaxfields.models.local.maps import Where
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayLike, as_float, nan_unless
from jaxfields.numerics.checks import as_vectors
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete

# ∫ c(θ) (1, cos 2θ, sin 2θ) dθ over a half turn, for the tangent field's topothesy c
Moments = tuple[jax.Array, jax.Array, jax.Array]


class LocalModel(Model):
    """A field that looks self-similar near each point. ``where`` is a `Grid`, or points ``(..., 2)``."""

    def covariance(
        self, x: 'Annotated[ArrayLike, "*batch d"]', y: 'Annotated[ArrayLike, "*batch d"]'
    ) -> Float[jax.Array, "*batch"]:
        """``Cov(X(x), X(y))``, for points ``(..., d)`` that broadcast against each other."""
        for name, points in (("x", x), ("y", y)):
            self.check_at(_as_points(name, points, self.ndim))
        return super().covariance(x, y)

    def tangent(self, point: 'Annotated[ArrayLike, " d"]') -> IntrinsicModel:
        """The model of ``(X(point + ρx) − X(point)) / ρ^H`` as ρ → 0, for one point ``(d,)``."""
        point = _as_points("point", point, self.ndim)
        if point.ndim != 1:
            raise ValueError(f"point must be one point, of shape (d,) (use jax.vmap for many); got {point.shape}")
        self.check_at(point)
        return _tangent(self, point)

    def is_batch(self) -> bool:
        return False  # a batch of numbers looks like a map

    def structure_tensor(self, where: Where) -> Float[jax.Array, "*batch 2 2"]:
        """``∫ c(θ) u(θ) u(θ)ᵀ dθ`` over the whole circle, ``(..., 2, 2)``; c is the tangent field's topothesy."""
        mass, cos, sin = self._checked_moments(where)
        return jnp.stack([mass + cos, sin, sin, mass - cos], axis=-1).reshape(*mass.shape, 2, 2)

    def orientation(self, where: Where) -> Float[jax.Array, "*batch"]:
        """The angle ``(...)`` of the tensor's leading eigenvector: a direction of frequency, across the stripes.

        It means nothing where the coherency is 0.
        """
        _, cos, sin = self._checked_moments(where)
        return jnp.arctan2(sin, jnp.where((cos == 0) & (sin == 0), 1, cos)) / 2

    def coherency(self, where: Where) -> Float[jax.Array, "*batch"]:
        """``(λ₁ − λ₂) / (λ₁ + λ₂)`` of the structure tensor, ``(...)``: 0 if isotropic, 1 for perfect stripes."""
        mass, cos, sin = self._checked_moments(where)
        return safe.sqrt((cos / mass) ** 2 + (sin / mass) ** 2)

    def _checked_moments(self, where: Where) -> Moments:
        if self.ndim not in (None, 2) or (isinstance(where, Grid) and where.ndim != 2):
            raise ValueError(f"orientation is defined in 2-D; got {where!r} for {self!r}")
        where = where if isinstance(where, Grid) else _as_points("where", where, 2)
        model = self.placed_on(where)
        model.check_at(where)
        return _moments(model, where)

    def placed_on(self, where: Where | Domain) -> Self:
        """This model, with any arrays that have no grid yet taken to lie on ``where``."""
        return self

    def check_on(self, domain: Domain) -> None:
        self.placed_on(domain).check_at(domain if isinstance(domain, Grid) else domain.points())

    @hook
    @abc.abstractmethod
    def check_at(self, where: Where) -> None:
        """Raise ``ValueError`` if the concrete parameters are bad at any of these points."""

    @abc.abstractmethod
    def _tangent(self, point: jax.Array) -> IntrinsicModel: ...

    @abc.abstractmethod
    def _moments(self, where: Where) -> Moments: ...


def _as_points(name: str, points: ArrayLike, ndim: int | None) -> Array:
    """Concrete points stay concrete under a caller's jit, so that they can be checked."""
    checked = as_vectors(name, points, ndim)
    return np.asarray(points, np.float64).reshape(checked.shape) if is_concrete(points) else checked


@jit
def _tangent(model: LocalModel, point: jax.Array) -> IntrinsicModel:
    return jax.tree.map(lambda leaf: nan_unless(model.is_valid(), as_float(leaf)), model._tangent(point))


@jit
def _moments(model: LocalModel, where: Where) -> Moments:
    return jax.tree.map(lambda moment: nan_unless(model.is_valid(), moment), model._moments(where))
