"""Rows of the table of samplers."""

from jaxfields.domains import Grid, Points
from jaxfields.models.base import Model
from jaxfields.samplers import cholesky
from jaxfields.samplers.base import Sampler

ROWS: tuple[Sampler, ...] = (
    cholesky.GaussianSampler("cholesky", (Model,), (Grid, Points), (1, 2, 3), cholesky.CholeskyPlan, cholesky.build),
)
