"""Operator-scaling Gaussian fields with an explicit variogram (Biermé and Lacaux, 2020)."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.models.base import IntrinsicModel
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import AnyArray, as_float, is_concrete, matmul, nan_unless
from jaxfields.numerics.checks import POSITIVE, REAL, Bounds, as_parameter, as_vectors
from jaxfields.numerics.trees import replace

_UP_TO_ONE = Bounds(0, 1, high_closed=True)


class OperatorScaling(IntrinsicModel):
    """A field in 2-D or 3-D that scales at its own rate along each of its axes.

        v(x) = ½ scale² (Σ_k |x·θ_k|^(2 hurst_k / power))^power,   0 < hurst_k ≤ power ≤ 1.

    The rows θ_k of ``eigenvectors`` are the coordinate axes by default. They are static, so `fit` leaves them
    alone, and their lengths set each axis's unit. With ``power = 1`` the field is a sum of independent 1-D
    fractional Brownian motions; with every ``hurst_k = power`` it is `FBF`.

    >>> model = OperatorScaling(hurst=(0.25, 0.5), power=0.5)
    >>> print(f"{model.variogram([9.0, 4.0]):.1f}")
    2.5
    """

    hurst: AnyArray
    power: AnyArray
    scale: AnyArray
    eigenvectors: tuple[tuple[float, ...], ...] | None = eqx.field(static=True)
    bounds: ClassVar[Mapping[str, Bounds]] = {"hurst": _UP_TO_ONE, "power": _UP_TO_ONE, "scale": POSITIVE}

    def __init__(self, hurst: AnyArray, power: AnyArray, scale: AnyArray = 1.0, eigenvectors: Any = None) -> None:
        self.hurst = as_parameter("hurst", hurst, ndim=None)
        if self.hurst.shape not in ((2,), (3,)):
            raise ValueError(f"hurst must hold one index for each of 2 or 3 axes; got shape {self.hurst.shape}")
        self.power = as_parameter("power", power)
        self.scale = as_parameter("scale", scale)
        self.eigenvectors = None if eigenvectors is None else _as_basis(eigenvectors, len(self.hurst))

    def __check_init__(self) -> None:
        _UP_TO_ONE.check("power", self.power)
        if is_concrete(self.hurst, self.power):
            # In float32, so that equal numbers given in two precisions are still equal.
            largest = np.asarray(self.hurst, np.float32).max()
            if largest > np.float32(self.power):
                raise ValueError(f"hurst must be at most power, {float(self.power):.6g}; got {largest:.6g}")

    @property
    def ndim(self) -> int:
        return self.hurst.shape[-1]

    def directional_hurst(self, directions: AnyArray) -> jax.Array:
        """The Hölder exponent ``(...)`` of the field along lines with these ``directions`` ``(..., d)`` in space.

        It is the least ``hurst_k`` for which the direction is not perpendicular to θ_k; NaN for a zero vector.

        >>> print(OperatorScaling((0.25, 0.5), 0.5).directional_hurst([[1, 0], [0, 1], [1, 1]]))
        [0.25 0.5  0.25]
        """
        moves = self._coordinates(as_vectors("directions", directions, self.ndim)) != 0
        least = jnp.where(moves, jnp.broadcast_to(self.hurst, moves.shape), 1).min(axis=-1)
        return nan_unless(self.is_valid() & moves.any(axis=-1), least)

    def topothesy(self, directions: AnyArray) -> jax.Array:
        """The factor c ``(...)`` in ``v(x) = ½ c(x) ‖x‖^2H``, for ``directions`` ``(..., d)`` in space.

        Only a self-similar field has one, so the Hurst indices must be equal.

        >>> print(f"{OperatorScaling((0.5, 0.5), 1.0).topothesy([3.0, 4.0]):.1f}")
        1.4
        """
        if is_concrete(self.hurst) and np.ptp(np.asarray(self.hurst)) > 0:
            raise ValueError(f"hurst must be the same on every axis for a topothesy to exist; got {self.hurst}")
        directions = as_vectors("directions", directions, self.ndim)
        values = 2 * self.variogram(directions) / safe.power(safe.norm(directions), 2 * self.hurst.mean())
        return nan_unless(self.hurst.min() == self.hurst.max(), values)

    def _basis(self) -> np.ndarray:
        return np.eye(self.ndim) if self.eigenvectors is None else np.array(self.eigenvectors)

    def _coordinates(self, vectors: jax.Array) -> jax.Array:
        if self.eigenvectors is None:
            return vectors
        basis = as_float(self._basis().T)
        products, sizes = matmul(vectors, basis), matmul(jnp.abs(vectors), jnp.abs(basis))
        # A small power of a rounding error is not small.
        return jnp.where(jnp.abs(products) <= 4 * jnp.finfo(products.dtype).eps * sizes, 0, products)

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        exponents = jnp.broadcast_to(2 * self.hurst / self.power, lags.shape)
        return self.scale**2 / 2 * safe.power(safe.power(self._coordinates(lags), exponents).sum(axis=-1), self.power)

    def least_hurst(self) -> AnyArray:
        return self.hurst.min()

    def is_valid(self) -> AnyArray:
        return super().is_valid() & (self.hurst.astype(np.float32) <= self.power.astype(np.float32)).all()

    def transformed(self, to_real: bool) -> Self:
        # The free numbers behind hurst give its ratio to power, which so stays below 1.
        if to_real:
            return IntrinsicModel.transformed(replace(self, hurst=self.hurst / self.power), to_real)
        ratios = super().transformed(to_real)
        return replace(ratios, hurst=ratios.hurst * ratios.power)

    def rescaled(self, log_length: AnyArray, log_gain: AnyArray) -> Self:
        return replace(self, scale=self.scale * jnp.exp(log_gain - self.hurst.mean() * log_length))

    def starts(self) -> list[Self]:
        shapes = (np.full(self.ndim, 0.5), *(0.3 + 0.4 * np.eye(self.ndim)))
        return [self, *(replace(self, hurst=hurst, power=np.float64(0.85)) for hurst in shapes)]


def _as_basis(eigenvectors: Any, ndim: int) -> tuple[tuple[float, ...], ...]:
    if not is_concrete(eigenvectors):
        raise TypeError("eigenvectors fix the structure of the computation, so they cannot be traced")
    basis = np.array(as_parameter("eigenvectors", eigenvectors, ndim=None), np.float64)
    if basis.shape != (ndim, ndim):
        raise ValueError(f"eigenvectors must have shape ({ndim}, {ndim}), a row for each index; got {basis.shape}")
    REAL.check("eigenvectors", basis)
    lengths = np.linalg.norm(basis, axis=1, keepdims=True)
    if not lengths.all() or abs(np.linalg.det(basis / lengths)) < 1e-9:
        raise ValueError(f"eigenvectors must be linearly independent; got {basis.tolist()}")
    basis[np.abs(basis) < 1e-15 * lengths] = 0  # cos(π/2)
    return tuple(map(tuple, basis.tolist()))
