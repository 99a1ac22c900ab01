"""The draws that several benchmarks time."""

import itertools
from collections.abc import Callable
from typing import Any

import jax

import jaxfields as jf


def model(varying: bool, shift: float = 0.0) -> jf.AFBF:
    return jf.AFBF(jf.Fourier(0.5 + shift, cos=[0.2]) if varying else 0.3 + shift)


def draw(size: int, varying: bool, method: str, n: int | None = None) -> Callable[[], Any]:
    plan = jf.plan(model(varying), jf.Grid((size, size)), method=method)
    return lambda: jf.sample(jax.random.key(0), model(varying), plan, n)


def draw_anew(size: int) -> Callable[[], Any]:
    """A new model and no plan in hand at every call."""
    shifts = itertools.count(0, 1e-3)
    return lambda: jf.sample(jax.random.key(0), model(True, next(shifts)), jf.Grid((size, size)))


def gradient(size: int, varying: bool, method: str) -> Callable[[], Any]:
    plan = jf.plan(model(varying), jf.Grid((size, size)), method=method)
    function = jax.jit(jax.value_and_grad(lambda model, key, plan: (jf.sample(key, model, plan) ** 2).mean()))
    return lambda: function(model(varying), jax.random.key(0), plan)
