"""Where a fit starts, and in which family."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.fitting.parametrisation import Parametrisation
from jaxfields.models.afbf import AFBF
from jaxfields.models.angles.base import EVEN_ANGLES, AngleFunction, Exp
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.angles.piecewise import PiecewiseLinear, SmoothSteps
from jaxfields.models.base import Model
from jaxfields.numerics.arrays import as_float
from jaxfields.numerics.programs.compiling import JittedFunction
from jaxfields.numerics.trees import replace

Kind = TypeVar("Kind", bound=Model)
# For a model in the user's units: the least loss that any multiple of that field has, and the log of that multiple.
Score = Callable[[Model], tuple[jax.Array, jax.Array]]
# A start is also read with its lengths in units of 1, 4 and 16 of the data's steps.
_LOG_UNITS = np.log([1.0, 4.0, 16.0])


def unit_free_family(model: Kind, fixed: Sequence[str]) -> Kind:
    """The model, with a smooth topothesy put on a log scale if h varies.

    A new unit of length adds a multiple of h(θ) to log c(θ). A series for log c can absorb that, but one for
    c cannot, and the fitted h would then depend on the unit. `Steps` and a constant h have no such trouble.
    """
    if not isinstance(model, AFBF) or any(name == "hurst" or name.startswith("topothesy") for name in fixed):
        return model
    if model.hurst.is_constant or not isinstance(model.topothesy, Fourier | PiecewiseLinear | SmoothSteps):
        return model
    return replace(model, topothesy=_ON_LOG_SCALE(model.topothesy))


def _on_log_scale(function: AngleFunction) -> Exp:
    floor = 1e-2 * function.evaluate(EVEN_ANGLES).max()  # a start may touch zero, which has no log
    zero = function.times_exp(lambda theta: jnp.full(theta.shape, -jnp.inf))
    return Exp(zero.plus(lambda theta: jnp.log(jnp.maximum(function(theta), floor))))


_ON_LOG_SCALE = JittedFunction(_on_log_scale, light=True)


class Candidates(NamedTuple):
    vectors: jax.Array  # (k, p)
    models: Model  # the same as a batch, in the user's units
    louder: jax.Array  # (p,): how a vector moves with the log of the gain

    def best(self, score: Score) -> jax.Array:
        """The vector of the best candidate, at its best gain."""
        losses, log_gains = jax.lax.stop_gradient(jax.vmap(score)(self.models))
        best = jnp.argmin(jnp.where(jnp.isfinite(losses + log_gains), losses, jnp.inf))
        return self.vectors[best] + self.louder * log_gains[best]


def best_start(parametrisation: Parametrisation, score: Score, longest: jax.typing.ArrayLike = 64.0) -> jax.Array:
    """The best of the `candidates`, as a vector."""
    return candidates(parametrisation, longest).best(score)


def candidates(parametrisation: Parametrisation, longest: jax.typing.ArrayLike) -> Candidates:
    """The model's starting points, read in the user's units and in the data's.

    No length starts below a quarter of a step or above ``longest`` steps, since the data hardly change with it
    there and the optimiser would stay.
    """
    parametrisation, longest = jax.lax.stop_gradient((parametrisation, longest))
    starts = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parametrisation.start.starts())

    def vectors(log_length: jax.Array, log_gain: jax.Array) -> jax.Array:
        return jax.vmap(lambda start: parametrisation.vector(start.rescaled(log_length, log_gain).transformed(True)))(
            starts
        )

    # One batch holds the readings, and a last row that shows how the vector moves with the gain.
    log_lengths = jnp.concatenate([-parametrisation.log_length[None], as_float(np.append(_LOG_UNITS, 0))])
    log_gains = as_float(np.append(np.zeros(len(_LOG_UNITS)), 1))
    table = jax.vmap(vectors)(log_lengths, jnp.concatenate([-parametrisation.log_gain[None], log_gains]))
    louder = table[-1, 0] - table[1, 0]
    is_length = jnp.abs(table[2] - table[1] - _LOG_UNITS[1]) < 1e-3
    table = jnp.where(is_length, jnp.clip(table, np.log(0.25), jnp.log(longest)), table)
    table = table[:-1].reshape(-1, table.shape[-1])
    # The user's scale may be in any unit, so every candidate first moves to where its own is about 1.
    table -= louder * ((table * louder).sum(1, keepdims=True) / jnp.maximum((louder**2).sum(), 1e-6))
    return Candidates(table, jax.vmap(parametrisation.decode)(table)[0], louder)
