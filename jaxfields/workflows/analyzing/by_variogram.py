"""The route through `analyze` for a named model, a noise, scattered points, and data too small for a spectrum."""

import math
from collections.abc import Callable

import numpy as np

from jaxfields.analysis.data import Data
from jaxfields.analysis.roughness.hurst import estimate_hurst
from jaxfields.analysis.roughness.hurst_estimate import HurstEstimate
from jaxfields.analysis.variograms.gridded import default_offsets, empirical_variogram
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.fitting.diagnosis import undetermined_angles
from jaxfields.fitting.fit import fit
from jaxfields.fitting.result import FitResult
from jaxfields.models.afbf import AFBF, Elementary
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.base import VariogramModel
from jaxfields.models.fbf import FBF, FGN
from jaxfields.models.operator_scaling import OperatorScaling
from jaxfields.numerics.notices import Notice
from jaxfields.workflows.analyzing.directions import hurst_by_direction
from jaxfields.workflows.analyzing.findings import Findings, Fitted, attempt
from jaxfields.workflows.model_selection.regimes import Estimate, Regime

STARTS: dict[str, Callable[[int], VariogramModel]] = {
    "afbf": lambda ndim: AFBF(Fourier(0.5, [0.0]), Fourier(1.0, [0.0])),
    "fbf": lambda ndim: FBF(0.5),
    "elementary": lambda ndim: Elementary(0.5, 0.0, 1.0),
    "operator-scaling": lambda ndim: OperatorScaling([0.4] * ndim, 0.7),
}
_OPEN_SHARE = 0.25  # of all directions: if the data leave h open in more, it is held constant
_LAGS_PER_SIDE = 24  # the fitted lags reach 6 strides, and so a quarter of a side


def start_for(name: str, ndim: int) -> VariogramModel | None:
    start = None if name == "none" else STARTS[("afbf" if ndim == 2 else "fbf") if name == "auto" else name](ndim)
    if start is not None and start.ndim not in (None, ndim):
        raise ValueError(f"the model {name!r} is for {start.ndim}-D data, and these are {ndim}-D")
    return start


def on_grid(
    data: Data[np.ndarray],
    estimate: HurstEstimate,
    start: VariogramModel | None,
    nugget: bool,
    robust: bool,
    warnings: list[Notice],
) -> Findings:
    """``estimate`` is over the finest scales. If no power law holds there, the longest run where one does is used."""
    holds = estimate.power_law_scales
    if len(holds) >= 3 and not set(estimate.used_scales) <= set(holds):
        estimate = estimate_hurst(data, kind=estimate.kind, scales=holds[:4])
    warnings += estimate.warnings
    scales, result = estimate.used_scales, None
    if start is not None:
        start = FGN(0.5, step=data.spacing[0]) if estimate.kind == "noise" else start
        lags = default_offsets(data.shape, order=2, stride=_first_fractal_scale(estimate, data.shape)) * data.spacing
        observed = attempt(warnings, "variogram", lambda: empirical_variogram(data, lags=lags, order=2, robust=robust))
        result = None if observed is None else _fit(start, observed, nugget, warnings)
    plain = Regime(float(estimate.hurst), float(estimate.stderr), scales[0] * estimate.step, scales[-1] * estimate.step)
    regime = plain if result is None else _headline(result)
    return _findings(regime, estimate.kind, result)._replace(by_direction=hurst_by_direction(data, scales, warnings))


def at_points(
    observed: EmpiricalVariogram, start: VariogramModel | None, nugget: bool, warnings: list[Notice]
) -> Findings:
    result = None if start is None else _fit(start, observed, nugget, warnings)
    if result is not None:
        return _findings(_headline(result), "path", result)
    overall = fit(FBF(0.5), observed, nugget=nugget)
    warnings += overall.warnings
    return _findings(_headline(overall), "path", None)


def _findings(regime: Regime, kind: str, result: FitResult | None) -> Findings:
    if result is None:
        return Findings((regime,), kind, {}, {}, None)
    parameters, lengths = {name: Estimate(value, error) for name, value, error in result.rows()}, {}
    if "nugget" in parameters and (noise := math.sqrt(parameters["nugget"].value)):
        lengths["noise"] = Estimate(noise, parameters["nugget"].stderr / (2 * noise))
    assert isinstance(result.model, VariogramModel)
    fitted = Fitted(result.model, float(result.nugget), parameters, bool(result.converged), float(result.p_value))
    return Findings((regime,), kind, {}, lengths, fitted)


def _headline(result: FitResult) -> Regime:
    """The model's own H: its mean over directions, or that of its roughest axis."""
    rows = [row[1:] for row in result.rows() if row[0] in ("hurst", "hurst.mean") or row[0].startswith("hurst[")]
    assert isinstance(result.observed, EmpiricalVariogram)
    lengths = np.linalg.norm(result.observed.lags, axis=1)
    return Regime(*min(rows), float(lengths.min()), float(lengths.max()))


def _first_fractal_scale(estimate: HurstEstimate, shape: tuple[int, ...]) -> int:
    """The first scale used, or a longer one if the data are too smooth there for any model."""
    first = estimate.used_scales[0]
    for scale, slope in zip(estimate.scales, estimate.local_slopes()[0], strict=False):
        if first <= scale <= min(shape) // _LAGS_PER_SIDE and slope < 1:
            return scale
    return first


def _fit(start: VariogramModel, observed: EmpiricalVariogram, nugget: bool, warnings: list[Notice]) -> FitResult | None:
    # Measured data seldom pass the test that optimal weights need, and robust ones compile in half the time.
    result = attempt(warnings, "fit", lambda: fit(start, observed, nugget=nugget, weighting="robust"))
    if result is not None and isinstance(start, AFBF) and undetermined_angles(result).mean() > _OPEN_SHARE:
        text = "The data do not determine how H varies with direction, so the model has one H."
        warnings.append(Notice("undetermined", text))
        result = fit(AFBF(0.5, start.topothesy), observed, nugget=nugget, weighting="robust")
    if result is not None:
        warnings += result.warnings
    return result
