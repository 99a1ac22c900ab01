"""Operator-scaling Gaussian fields with an explicit variogram (Biermé and Lacaux, 2020)."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxfields.models.base import IntrinsicModel
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, Truth, as_float, matmul, namespace, nan_unless
from jaxfields.numerics.checks import POSITIVE, REAL, Bounds, as_parameter, as_vectors
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.tracing import is_concrete, is_given
from jaxfields.numerics.trees import replace

_UP_TO_ONE = Bounds(0, 1, high_closed=True)
# The variogram has a cusp wherever an axis crosses a lag, and a fit cannot always pass one. The default lags have
# 60 directions, so a start every 3° puts one in most of the gaps.
_START_ANGLES = 60


class OperatorScaling(IntrinsicModel):
    """A field in 2-D or 3-D that scales at its own rate along each of its axes.

        v(x) = ½ (Σ_k (scale_k |x·θ_k|^hurst_k)^(2 / power))^power,   0 < hurst_k ≤ power ≤ 1.

    That is half the variogram of Biermé and Lacaux (2020), whose field has ``scale = √2``. With ``power = 1`` the
    field is a sum of independent 1-D fractional Brownian motions; with every ``hurst_k = power`` it is `FBF`.

    Args:
        hurst: one index for each axis.
        power: the paper's H.
        scale: a number, or one for each axis. With one number the axes are equally rough at a lag of 1, so the
            family depends on the unit of length. Give one for each axis to fit measured data.
        eigenvectors: the rows θ_k, by default the coordinate axes. They are static, so `fit` leaves them alone.
        angle: in 2-D, turns the θ_k from axis 0 toward axis 1. If it is given, `fit` adjusts it.

    >>> model = OperatorScaling(hurst=(0.25, 0.5), power=0.5)
    >>> print(f"{model.variogram([9.0, 4.0]):.1f}")
    2.5
    """

    hurst: Array
    power: Array
    scale: Array
    eigenvectors: tuple[tuple[float, ...], ...] | None = eqx.field(static=True)
    angle: Array | None
    bounds: ClassVar[Mapping[str, Bounds]] = {"hurst": _UP_TO_ONE, "power": _UP_TO_ONE, "scale": POSITIVE}

    def __init__(
        self,
        hurst: ArrayLike,
        power: ArrayLike,
        scale: ArrayLike = 1.0,
        eigenvectors: ArrayLike | None = None,
        angle: ArrayLike | None = None,
    ) -> None:
        self.hurst = as_parameter("hurst", hurst, ndim=None)
        if self.hurst.shape not in ((2,), (3,)):
            raise ValueError(f"hurst must hold one index for each of 2 or 3 axes; got shape {self.hurst.shape}")
        self.power = as_parameter("power", power)
        self.scale = as_parameter("scale", scale, ndim=None)
        if self.scale.shape not in ((), self.hurst.shape):
            raise ValueError(f"scale must be a number, or one for each of {self.ndim} axes; got {self.scale.shape}")
        self.eigenvectors = None if eigenvectors is None else _as_basis(eigenvectors, len(self.hurst))
        self.angle = None if angle is None else as_parameter("angle", angle)
        if self.angle is not None:
            REAL.check("angle", self.angle)
            if self.ndim != 2:
                raise ValueError("angle turns the axes of a 2-D field; in 3-D give eigenvectors")

    def __check_init__(self) -> None:
        _UP_TO_ONE.check("power", self.power)
        if is_given(self.hurst, self.power):
            # In float32, so that equal numbers given in two precisions are still equal.
            largest = np.asarray(self.hurst, np.float32).max()
            if largest > np.float32(self.power):
                raise ValueError(f"hurst must be at most power, {float(self.power):.6g}; got {largest:.6g}")

    @property
    def ndim(self) -> int:
        return self.hurst.shape[-1]

    def directional_hurst(self, directions: 'Annotated[ArrayLike, "*batch d"]') -> Float[jax.Array, "*batch"]:
        """The Hölder exponent ``(...)`` of the field along lines with these ``directions`` ``(..., d)`` in space.

        It is the least ``hurst_k`` for which the direction is not perpendicular to θ_k; NaN for a zero vector.

        >>> print(OperatorScaling((0.25, 0.5), 0.5).directional_hurst([[1, 0], [0, 1], [1, 1]]))
        [0.25 0.5  0.25]
        """
        moves = self.coordinates_at(as_vectors("directions", directions, self.ndim)) != 0
        least = jnp.where(moves, jnp.broadcast_to(self.hurst, moves.shape), 1).min(axis=-1)
        return nan_unless(self.is_valid() & moves.any(axis=-1), least)

    def topothesy(self, directions: 'Annotated[ArrayLike, "*batch d"]') -> Float[jax.Array, "*batch"]:
        """The factor c ``(...)`` in ``v(x) = ½ c(x) ‖x‖^2H``, for ``directions`` ``(..., d)`` in space.

        Only a self-similar field has one, so the Hurst indices must be equal.

        >>> print(f"{OperatorScaling((0.5, 0.5), 1.0).topothesy([3.0, 4.0]):.1f}")
        1.4
        """
        if is_given(self.hurst) and np.ptp(np.asarray(self.hurst)) > 0:
            raise ValueError(f"hurst must be the same on every axis for a topothesy to exist; got {self.hurst}")
        directions = as_vectors("directions", directions, self.ndim)
        values = 2 * self.variogram(directions) / safe.power(safe.norm(directions), 2 * self.hurst.mean())
        return nan_unless(self.hurst.min() == self.hurst.max(), values)

    @hook
    def basis(self) -> Array:
        """The rows θ_k, after the turn."""
        rows = np.eye(self.ndim) if self.eigenvectors is None else np.array(self.eigenvectors)
        if self.angle is None:
            return rows
        xp = namespace(self.angle)
        return xp.cos(self.angle) * rows + xp.sin(self.angle) * (rows[:, ::-1] * [-1, 1])

    @hook
    def coordinates_at(self, vectors: jax.Array) -> jax.Array:
        """The products ``x·θ_k``. One that is only rounding becomes 0, since a small power of it is not small."""
        if self.eigenvectors is None and self.angle is None:
            return vectors
        basis = as_float(self.basis().T)
        if self.angle is None:
            rounding = 4 * jnp.finfo(basis.dtype).eps * jnp.abs(basis)
        else:  # the angle may have been through float32, even where this step is in float64
            rounding = np.finfo(np.float32).eps * jnp.abs(basis).sum(0, keepdims=True) * jnp.ones_like(basis)
        products = matmul(vectors, basis)
        return jnp.where(jnp.abs(products) <= matmul(jnp.abs(vectors), rounding), 0, products)

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        scale, hurst = (jnp.broadcast_to(part, lags.shape) for part in (self.scale, self.hurst))
        # In units of the largest deviation, since at a low power its own term would leave float32's range.
        deviations = scale * safe.power(self.coordinates_at(lags), hurst)
        unit = jax.lax.stop_gradient(deviations.max(axis=-1))
        terms = safe.power(deviations / jnp.where(unit == 0, 1, unit)[..., None], 2 / self.power)
        return unit**2 / 2 * safe.power(terms.sum(axis=-1), self.power)

    def is_batch(self) -> bool:
        return np.ndim(self.power) > 0

    def least_hurst(self) -> Numbers:
        return self.hurst.min()

    def is_valid(self) -> Truth:
        ordered = (self.hurst.astype(np.float32) <= self.power.astype(np.float32)).all()
        return super().is_valid() & ordered & (self.angle is None or REAL.contains(self.angle))

    def transformed(self, to_real: bool) -> Self:
        # The free numbers behind hurst give its ratio to power, which so stays below 1.
        if to_real:
            return IntrinsicModel.transformed(replace(self, hurst=self.hurst / self.power), to_real)
        ratios = super().transformed(to_real)
        return replace(ratios, hurst=ratios.hurst * ratios.power)

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        hurst = self.hurst if self.scale.ndim else self.hurst.mean()
        return replace(self, scale=self.scale * jnp.exp(log_gain - hurst * log_length))

    def starts(self) -> list[Self]:
        shapes = (np.full(self.ndim, 0.5), *(0.3 + 0.4 * np.eye(self.ndim)))
        starts = [self, *(replace(self, hurst=hurst, power=np.float64(0.85)) for hurst in shapes)]
        if self.angle is None:
            return starts
        turns = np.pi * ((np.arange(_START_ANGLES) + 0.5) / _START_ANGLES - 0.5)
        return [*starts, *(replace(starts[-1], angle=self.angle + turn) for turn in turns)]


def _as_basis(eigenvectors: ArrayLike, ndim: int) -> tuple[tuple[float, ...], ...]:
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
