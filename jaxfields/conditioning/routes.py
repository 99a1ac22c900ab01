"""Which solver a problem takes, and what is said if it fails."""

import jax
import numpy as np

from jaxfields.conditioning.lattice.images import ImagePosterior
from jaxfields.conditioning.lattice.solver import MOST_STEPS
from jaxfields.conditioning.observations import KrigingData
from jaxfields.domains import Domain, Grid
from jaxfields.models.base import DensityModel, Model
from jaxfields.models.sums import has_density
from jaxfields.numerics.arrays import nan_unless
from jaxfields.numerics.notices import Notice, warn
from jaxfields.numerics.tracing import is_concrete

# Up to this many unknown points, direct solves take about a second, and their variance is the more accurate.
_FEW_TARGETS = 2**14
LEAST_KNOWN = 0.3  # of the points. Between sparser data conjugate gradients are slow, and direct solves are not


def on_lattice(model: Model, domain: Domain, readings: KrigingData) -> ImagePosterior | None:
    """The matrix-free posterior, if the problem is a large image that it serves."""
    known, nugget = readings.known, readings.nugget
    plain = readings.points is None and readings.mean is None and readings.drift is None and nugget.ndim == 0
    if not (plain and isinstance(domain, Grid) and isinstance(model, DensityModel) and has_density(model)):
        return None
    targets = np.count_nonzero(~known) if is_concrete(nugget) and nugget == 0 else known.size
    if targets <= _FEW_TARGETS or known.mean() < LEAST_KNOWN:
        return None
    return ImagePosterior.of(model, domain, readings.values, known, nugget)


def if_converged(result: jax.Array, converged: jax.Array) -> jax.Array:
    """The result, with a warning if its solve did not converge. Under a trace nothing can warn, so it is NaN then."""
    if not is_concrete(converged):
        return nan_unless(converged, result)
    if not converged:
        text = f"Conjugate gradients did not converge in {MOST_STEPS} steps, so the result is not the posterior's."
        warn(Notice("not-converged", f"{text} Give a larger nugget, or enable float64."))
    return result
