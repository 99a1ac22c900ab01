"""Rows of the table of samplers: exact fields on grids, and sums."""

from jaxfields.domains import Grid, Points
from jaxfields.models.fbf import FBF
from jaxfields.models.operator_scaling import OperatorScaling
from jaxfields.models.sheet import BrownianSheet
from jaxfields.models.stationary import Exponential, Gaussian, Matern, Stationary
from jaxfields.models.sums import Sum
from jaxfields.samplers import sums
from jaxfields.samplers.base import Sampler
from jaxfields.samplers.circulant import scaling, sheet, stationary, stein

_STATIONARY = (Exponential, Gaussian, Matern, Stationary)

ROWS: tuple[Sampler, ...] = (
    Sampler("circulant", (FBF,), Grid, (2,), scaling.ScalingPlan, scaling.build),
    Sampler("circulant", (FBF,), Grid, (3,), stein.SteinPlan, stein.build),
    Sampler("circulant", (OperatorScaling,), Grid, (2, 3), scaling.ScalingPlan, scaling.build),
    Sampler("circulant", _STATIONARY, Grid, (1, 2, 3), stationary.StationaryPlan, stationary.build),
    Sampler("circulant", (BrownianSheet,), Grid, (1, 2, 3), sheet.SheetPlan, sheet.build),
    Sampler("sum", (Sum,), (Grid, Points), (1, 2, 3), sums.SumPlan, sums.build),
)
