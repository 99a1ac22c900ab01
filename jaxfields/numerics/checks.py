"""Argument checks. Each error names the argument, what it got and what is allowed."""

import contextlib
import math
import numbers
from collections.abc import Collection
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.numerics.arrays import Array, Truth, as_float
from jaxfields.numerics.notices import Refusal
from jaxfields.numerics.tracing import eagerly, is_concrete, is_given

# Keeps a saturated sigmoid strictly inside an open interval in float32.
_INSET = 1e-4


class Bounds(NamedTuple):
    """An interval of allowed values, open at each end unless said otherwise."""

    low: float = -math.inf
    high: float = math.inf
    low_closed: bool = False
    high_closed: bool = False

    def contains(self, values: Array) -> Truth:
        above = values >= self.low if self.low_closed else values > self.low
        below = values <= self.high if self.high_closed else values < self.high
        return (above & below).all()

    def check(self, name: str, values: Array) -> None:
        """Raise ``ValueError`` if concrete ``values`` leave the interval."""
        if not is_given(values):
            return
        values = np.ravel(np.asarray(values))
        if not self.contains(values):
            worst = values.max() if self.contains(values.min()) else values.min()
            allowed = "finite" if self == REAL else f"in {self}"
            raise ValueError(f"{name} must be {allowed}; got {'NaN' if np.isnan(worst) else f'{worst:.6g}'}")

    def from_real(self, free: Array) -> jax.Array:
        """A smooth bijection from the real line onto the interval, for optimisers."""
        if self.high < math.inf:
            return self.low + (self.high - self.low) * (_INSET + (1 - 2 * _INSET) * jax.nn.sigmoid(free))
        return self.low + jnp.exp(free) if self.low > -math.inf else jnp.asarray(free)

    def to_real(self, values: Array) -> jax.Array:
        """The inverse of `from_real`. A value at an end moves inward, where gradients do not vanish."""
        if self.high < math.inf:
            fraction = ((values - self.low) / (self.high - self.low) - _INSET) / (1 - 2 * _INSET)
            return jax.scipy.special.logit(jnp.clip(fraction, 0.005, 0.995))
        if self.low == -math.inf:
            return jnp.asarray(values)
        excess = jnp.asarray(values - self.low)
        return jnp.log(jnp.where(excess > 0, excess, 1e-3 * jnp.max(excess)))

    def __str__(self) -> str:
        return f"{'(['[self.low_closed]}{self.low:.6g}, {self.high:.6g}{')]'[self.high_closed]}"


REAL = Bounds()
POSITIVE = Bounds(0)
NON_NEGATIVE = Bounds(0, low_closed=True)
UNIT = Bounds(0, 1)


def as_parameter(name: str, value: object, ndim: int | None = 0) -> Array:
    """A model's leaf: a JAX array if one is given, otherwise a read-only float64 NumPy array."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        if jnp.iscomplexobj(jnp.asarray(value)):
            raise TypeError(f"{name} must be real; got a complex array")
        with eagerly() if is_concrete(value) else contextlib.nullcontext():
            array: Array = as_float(value)
    else:
        array = np.array(value)
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{name} must be real numbers; got {value!r}")
        array = array.astype(np.float64)
        array.flags.writeable = False
    if ndim == 0 and array.ndim:
        raise Refusal("batch", f"{name} must be a single number; got shape {array.shape}", "use jax.vmap for many")
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-dimensional; got shape {array.shape}")
    return array


def as_number(name: str, value: object, bounds: Bounds = REAL) -> float:
    """A static real option, which cannot be traced."""
    if not is_concrete(value):
        raise TypeError(f"{name} fixes the structure of the computation, so it cannot be traced")
    array = as_parameter(name, value)
    bounds.check(name, array)
    return float(array)


def as_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}")
    return int(value)


def as_vectors(name: str, values: object, ndim: int | None) -> jax.Array:
    """Lags or points of shape ``(..., d)``. A bare number is one 1-D vector."""
    array = jnp.atleast_1d(as_float(values))
    if ndim is not None and array.shape[-1] != ndim:
        raise ValueError(f"{name} must have shape (..., {ndim}); got {array.shape}")
    return array


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


class Batchable(Protocol):
    """A pytree that `jax.vmap` may have returned: a model, a function of angle or a result."""

    def is_batch(self) -> bool:
        """Whether the leaves have a batch axis."""


def check_single(tree: Batchable) -> None:
    """Refuse a batch, whose leaves would broadcast against the wrong axes."""
    if tree.is_batch():
        advice = "use it under jax.vmap, or take one with jax.tree.map(lambda leaf: leaf[i], batch)"
        raise Refusal("batch", f"this {type(tree).__name__} is a batch", advice)


def check_size(what: str, size: float, limit: int, advice: str = "") -> None:
    """Refuse work past a stated limit. Call it before allocating."""
    if size > limit:
        raise Refusal("size", f"{what} is {size:,.0f}, past the limit of {limit:,}", advice)
