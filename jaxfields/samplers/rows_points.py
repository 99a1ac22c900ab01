"""Rows of the table of samplers."""

from jaxfields.domains import Grid, Points
from jaxfields.models.afbf import AFBF, Elementary
from jaxfields.models.afbf3d import AFBF3D
from jaxfields.models.base import Model
from jaxfields.models.fbf import FBF
from jaxfields.models.poisson import FractionalPoisson
from jaxfields.samplers import cholesky, poisson
from jaxfields.samplers.bands import points
from jaxfields.samplers.base import Sampler

_ANYWHERE = (Grid, Points)

ROWS: tuple[Sampler, ...] = (
    Sampler("poisson", (FractionalPoisson,), Grid, (1, 2), poisson.GridPlan, poisson.build_grid),
    Sampler("poisson", (FractionalPoisson,), Points, (1, 2), poisson.ScatteredPlan, poisson.build_scattered),
    # Ahead of the bands, so that "auto" is exact on a few points.
    Sampler(
        "cholesky", (FBF, AFBF, Elementary, AFBF3D), _ANYWHERE, (2, 3), cholesky.CholeskyPlan, cholesky.build_if_few
    ),
    Sampler("bands", (FBF, AFBF, Elementary), Points, (2,), points.PointsPlan, points.build),
    Sampler("bands", (FBF, AFBF3D), _ANYWHERE, (3,), points.PointsPlan, points.build),
    cholesky.GaussianSampler("cholesky", (Model,), _ANYWHERE, (1, 2, 3), cholesky.CholeskyPlan, cholesky.build),
)
