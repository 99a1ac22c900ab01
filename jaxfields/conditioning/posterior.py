"""What every way of solving gives: the Gaussian posterior's mean, variance and samples, and word of a failure."""

from typing import Protocol

import jax
import numpy as np

from jaxfields.conditioning import solver
from jaxfields.numerics.arrays import nan_unless
from jaxfields.numerics.notices import Notice, Refusal, warn
from jaxfields.numerics.tracing import is_concrete

MAX_VALUES = 2**28  # in a batch of samples, which is held in float64: 2 GB
MeanAndVariance = tuple[jax.Array, jax.Array]


class Posterior(Protocol):
    def moments(self) -> MeanAndVariance: ...

    def sample(self, key: jax.Array, indices: np.ndarray) -> jax.Array:
        """The samples with these numbers, which may have the shape ``()``."""
        ...


def if_converged(result: jax.Array, converged: jax.Array) -> jax.Array:
    """The result, with a warning if its solve did not converge. Under a trace nothing can warn, so it is NaN then."""
    if not is_concrete(converged):
        return nan_unless(converged, result)
    if not converged:
        text = f"Conjugate gradients did not converge in {solver.MOST_STEPS} steps, so this is not the posterior."
        warn(Notice("not-converged", f"{text} Give a larger nugget, or enable float64."))
    return result


def check_solved(result: jax.Array, unstable: jax.Array) -> None:
    """Refuse a result that does not exist, and warn of one that is unsound, as far as concrete values show."""
    if is_concrete(result) and np.isnan(result).any():
        raise Refusal(
            "impossible-values",
            "the values cannot come from this model: either its covariance at the points is not positive "
            "semi-definite, or a value differs from mean where the field has no variance (leave mean unknown)",
        )
    if is_concrete(unstable) and unstable:
        text = (
            "the kriging equations are ill-conditioned: close values differ more than this model allows, so the "
            "prediction swings far beyond them or misses them. Give a nugget for their noise, or use a rougher model"
        )
        warn(Notice("ill-conditioned", text))
