"""Everything that the library can say about one data set, with choices made for data of unknown quality."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxfields.analysis.orientation.tensor import estimate_orientation
from jaxfields.analysis.roughness.hurst import estimate_hurst
from jaxfields.analysis.roughness.hurst_estimate import HurstEstimate
from jaxfields.analysis.variograms.gridded import default_offsets, empirical_variogram
from jaxfields.analysis.variograms.isotropy import IsotropyTest, isotropy_test
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.fitting.diagnosis import undetermined_angles
from jaxfields.fitting.fit import fit
from jaxfields.fitting.result import FitResult
from jaxfields.models.afbf import AFBF, Elementary, PolarModel
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.base import VariogramModel
from jaxfields.models.fbf import FBF, FGN
from jaxfields.models.operator_scaling import OperatorScaling
from jaxfields.models.summary import anisotropy
from jaxfields.numerics.checks import check_choice

STARTS: dict[str, Callable[[int], VariogramModel]] = {
    "afbf": lambda ndim: AFBF(Fourier(0.5, [0.0]), Fourier(1.0, [0.0])),
    "fbf": lambda ndim: FBF(0.5),
    "elementary": lambda ndim: Elementary(0.5, 0.0, 1.0),
    "operator-scaling": lambda ndim: OperatorScaling([0.4] * ndim, 0.7),
}
_DIRECTIONS: dict[int, list[tuple[int, ...]]] = {
    1: [],
    2: [(1, 0), (0, 1), (1, 1), (1, -1)],
    3: [(1, 0, 0), (0, 1, 0), (0, 0, 1)],
}


class Stripes(NamedTuple):
    angle: float  # of frequency, in radians from axis 0 toward axis 1
    stripes_degrees: float  # anticlockwise from horizontal, in the picture
    coherency: float


class Survey(NamedTuple):
    hurst: float
    hurst_stderr: float
    kind: str
    lengths: tuple[float, float]  # the range of scales behind `hurst`, in physical units
    estimate: HurstEstimate | None
    by_direction: dict[tuple[int, ...], HurstEstimate]
    orientation: Stripes | None
    isotropy: IsotropyTest | None
    fit: FitResult | None
    warnings: list[str]


def check_options(model: str, kind: str) -> None:
    check_choice("model", model, ["auto", "none", *STARTS])
    check_choice("kind", kind, ("auto", "path", "noise"))


def survey(data: Any, model: str = "auto", kind: str = "auto", nugget: bool = False) -> Survey:
    """Analyse a `Measurement`. A part that these data cannot support becomes a warning."""
    check_options(model, kind)
    ndim = data.values.ndim if data.points is None else data.points.shape[1]
    start = None if model == "none" else STARTS[("afbf" if ndim == 2 else "fbf") if model == "auto" else model](ndim)
    if start is not None and start.ndim not in (None, ndim):
        raise ValueError(f"the model {model!r} is for {start.ndim}-D data, and these are {ndim}-D")
    if kind == "noise" and (ndim > 1 or data.points is not None):
        raise ValueError("kind 'noise' is for evenly spaced series")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data look like")  # the survey lists them itself
        return _gridded(data, start, kind, nugget) if data.points is None else _scattered(data, start, nugget)


def _gridded(data: Any, start: VariogramModel | None, kind: str, nugget: bool) -> Survey:
    notes: list[str] = []
    estimate = _overall(data, kind, notes)
    other_notes: list[str] = []
    # Compiling takes most of the time, and lets other threads run.
    with ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(_fit_grid, data, start, estimate, nugget, notes)
        by_direction, orientation, isotropy = _directions(data, estimate.used_scales, other_notes)
    result = fitting.result()
    lengths = estimate.used_scales[0] * estimate.step, estimate.used_scales[-1] * estimate.step
    hurst, stderr, notes = float(estimate.hurst), float(estimate.stderr), notes + other_notes
    return Survey(hurst, stderr, estimate.kind, lengths, estimate, by_direction, orientation, isotropy, result, notes)


def _directions(
    data: Any, scales: tuple[int, ...], notes: list[str]
) -> tuple[dict[tuple[int, ...], HurstEstimate], Stripes | None, IsotropyTest | None]:
    attempts = {
        direction: _attempt(notes, f"H along {direction}", estimate_hurst, data, direction, scales=scales)
        for direction in _DIRECTIONS[data.values.ndim]
    }
    by_direction = {direction: found for direction, found in attempts.items() if found is not None}
    if data.values.ndim != 2:
        return by_direction, None, None
    found, orientation = _attempt(notes, "orientation", estimate_orientation, data), None
    if found is not None:
        # With axis 0 drawn downward, stripes across frequency θ rise at θ from the horizontal.
        orientation = Stripes(float(found.angle), float(np.degrees(found.angle)), float(found.coherency))
    return by_direction, orientation, _attempt(notes, "isotropy test", isotropy_test, data)


def _fit_grid(
    data: Any, start: VariogramModel | None, estimate: HurstEstimate, nugget: bool, notes: list[str]
) -> FitResult | None:
    if start is None:
        return None
    start = FGN(0.5, step=data.spacing[0]) if estimate.kind == "noise" else start
    shape = data.values.shape
    lags = default_offsets(shape, order=2, stride=_first_fractal_scale(estimate, shape)) * data.spacing
    return _fit(start, _attempt(notes, "variogram", empirical_variogram, data, lags=lags, order=2), nugget, notes)


def _overall(data: Any, kind: str, notes: list[str]) -> HurstEstimate:
    """H over the finest scales, or, if no power law holds there, over the longest run where one does."""
    estimate = estimate_hurst(data, kind="noise" if kind == "noise" else "path")
    if kind == "auto" and data.values.ndim == 1 and estimate._kind_warnings():
        as_noise = estimate_hurst(data, kind="noise")
        if as_noise.in_range:
            notes.append("The series looks like a noise, not a path, and was analysed as one; --kind overrides that.")
            estimate = as_noise
    holds = estimate.power_law_scales
    if len(holds) >= 3 and not set(estimate.used_scales) <= set(holds):
        estimate = estimate_hurst(data, kind=estimate.kind, scales=holds[:4])
    notes += estimate.warnings
    return estimate


def _first_fractal_scale(estimate: HurstEstimate, shape: tuple[int, ...]) -> int:
    """The first scale used, or a longer one if the data are too smooth there for any model."""
    first = estimate.used_scales[0]
    for scale, slope in zip(estimate.scales, estimate._local_slopes()[0], strict=False):
        if first <= scale <= min(shape) // 24 and slope < 1:
            return scale
    return first


def _scattered(data: Any, start: VariogramModel | None, nugget: bool) -> Survey:
    planar = data.points.shape[1] == 2
    observed = empirical_variogram(data, directions=8 if planar else None)
    overall = fit(FBF(0.5), observed, nugget=nugget)
    notes: list[str] = []
    result = _fit(start, observed, nugget, notes)
    if result is None:
        notes += overall.warnings
    orientation = isotropy = None
    lengths = np.linalg.norm(observed.lags, axis=1)
    if planar:
        isotropy = _attempt(notes, "isotropy test", isotropy_test, observed)
        if result is not None and isinstance(result.model, PolarModel):
            summary = anisotropy(result.model, lengths.max())
            angle = float(summary.strongest_angle)
            # The picture has x across and y up, so stripes are a quarter turn from the frequency.
            orientation = Stripes(angle, np.degrees(angle) % 180 - 90, float(summary.coherency))
    hurst, stderr = float(overall.model.hurst), float(overall.stderr.hurst)  # type: ignore[attr-defined]
    span = float(lengths.min()), float(lengths.max())
    return Survey(hurst, stderr, "path", span, None, {}, orientation, isotropy, result, notes)


def _fit(start: Any, observed: EmpiricalVariogram | None, nugget: bool, notes: list[str]) -> FitResult | None:
    if start is None or observed is None:
        return None
    # Measured data seldom pass the test that optimal weights need, and robust ones compile in half the time.
    result = _attempt(notes, "fit", fit, start, observed, nugget=nugget, weighting="robust")
    if result is not None and isinstance(start, AFBF) and undetermined_angles(result).mean() > 0.25:
        notes.append("The data do not determine how H varies with direction, so the model has one H.")
        result = fit(AFBF(0.5, start.topothesy), observed, nugget=nugget, weighting="robust")
    if result is not None:
        notes += [warning for warning in result.warnings if "coarsely rounded" not in warning or not notes]
    return result


def _attempt(notes: list[str], what: str, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    try:
        return function(*args, **options)
    except ValueError as error:
        notes.append(f"No {what}: {error}.")
        return None
