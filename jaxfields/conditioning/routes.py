"""Choosing how a problem's posterior is computed: densely, on a torus, or from a sparse precision."""

from typing import cast

import numpy as np

from jaxfields.conditioning.dense.operators import MatrixPosterior
from jaxfields.conditioning.dense.points import DensePosterior
from jaxfields.conditioning.lattice.images import ImagePosterior
from jaxfields.conditioning.lattice.operators import TorusPosterior
from jaxfields.conditioning.observations import KrigingData, observe
from jaxfields.conditioning.operators import Indirect, Operator
from jaxfields.conditioning.posterior import Posterior
from jaxfields.conditioning.sparse.posterior import SparsePosterior
from jaxfields.domains import Domain, Grid
from jaxfields.models.base import DensityModel, Model
from jaxfields.models.sums import has_density
from jaxfields.numerics.tracing import is_concrete
from jaxfields.samplers.base import Plan
from jaxfields.samplers.dense import MAX_DENSE

# Up to this many unknown points the sparse precision takes seconds, and it is more accurate than the torus.
_FEW_TARGETS = 2**14
LEAST_KNOWN = 0.3  # of the points. Between sparser data the torus's preconditioner is poor
# A dense variance costs values² for each point. Past both of these the sparse one is faster.
_MANY_VALUES, _MUCH_WORK = 2500, 10**12


def posterior_of(
    model: Model,
    domain: Domain,
    data: KrigingData,
    operator: Operator | None = None,
    plan: Plan | None = None,
    with_variance: bool = True,
) -> Posterior:
    if operator is not None:
        return _through_operator(model, domain, data, operator)
    count = int(data.known.sum())
    slow = with_variance and count > _MANY_VALUES and count**2 * domain.size > _MUCH_WORK
    if count <= MAX_DENSE and not slow:
        return DensePosterior(model, domain, plan, observe(domain, data))
    if _suits_torus(model, domain, data) and data.points is None and data.nugget.ndim == 0:
        noiseless = is_concrete(data.nugget) and data.nugget == 0
        if domain.size - count * noiseless > _FEW_TARGETS and count >= LEAST_KNOWN * domain.size:
            return ImagePosterior.of(
                cast(DensityModel, model), cast(Grid, domain), data.values, data.known, data.nugget
            )
    return SparsePosterior.of_points(model, domain, observe(domain, data))


def _through_operator(model: Model, domain: Domain, data: KrigingData, operator: Operator) -> Posterior:
    indirect = Indirect.of(operator, domain, data)
    if max(domain.size, int(data.known.sum())) <= MAX_DENSE:
        return MatrixPosterior.of(model, domain, indirect)
    if is_concrete(data.nugget) and not np.broadcast_to(data.nugget, data.known.shape)[data.known].all():
        raise ValueError(f"past {MAX_DENSE:,} points or values, an operator needs a nugget above 0")
    if _suits_torus(model, domain, data):
        return TorusPosterior.of(cast(DensityModel, model), cast(Grid, domain), indirect)
    return SparsePosterior.of_operator(model, domain, indirect)


def _suits_torus(model: Model, domain: Domain, data: KrigingData) -> bool:
    return isinstance(domain, Grid) and has_density(model) and data.mean is None and data.drift is None
