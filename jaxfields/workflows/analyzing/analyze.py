"""Choosing the route through `analyze`, and gathering what it finds."""

import dataclasses
import os
from collections.abc import Sequence

import numpy as np
from typing_extensions import TypeAliasType

from jaxfields.analysis.data import Data, DataLike, Spacing, host_data
from jaxfields.analysis.defects import mending
from jaxfields.analysis.labels import is_in_degrees, on_coordinates_of
from jaxfields.analysis.roughness.hurst import estimate_hurst
from jaxfields.analysis.roughness.hurst_estimate import HurstEstimate
from jaxfields.analysis.variograms.gridded import empirical_variogram
from jaxfields.analysis.variograms.isotropy import isotropy_test
from jaxfields.domains import per_axis
from jaxfields.io.masks import masked
from jaxfields.io.read import read
from jaxfields.io.readers.measurement import Measurement
from jaxfields.models.afbf import PolarModel
from jaxfields.numerics.checks import POSITIVE, as_number, check_choice
from jaxfields.numerics.missing import as_host_values, unwrap
from jaxfields.numerics.notices import Notice, Refusal, collecting
from jaxfields.numerics.threads import one_blas_thread
from jaxfields.numerics.tracing import eagerly
from jaxfields.workflows.analyzing import by_variogram
from jaxfields.workflows.analyzing.analysis import Analysed, Analysis
from jaxfields.workflows.analyzing.by_spectrum import by_spectrum
from jaxfields.workflows.analyzing.directions import stripes_of_image, stripes_of_model
from jaxfields.workflows.analyzing.findings import attempt
from jaxfields.workflows.analyzing.surface import the_surface, without_surround
from jaxfields.workflows.gaussianity import gaussianity

Source = TypeAliasType("Source", str | os.PathLike[str] | DataLike)

# Of the plain estimate's warnings, those about the data themselves. The spectrum's model answers the others.
_ABOUT_THE_DATA = ("concentrated", "looks-like-stack")


def check_options(model: str, kind: str) -> None:
    check_choice("model", model, ["auto", "none", *by_variogram.STARTS])
    check_choice("kind", kind, ("auto", "path", "noise"))


def analyze(
    data: str | os.PathLike[str] | DataLike,
    spacing: Spacing | None = None,
    *,
    model: str = "auto",
    kind: str = "auto",
    nugget: bool = False,
    nodata: float | None = None,
    level_lines: bool = False,
    mask_outliers: bool = False,
    robust: bool = False,
    wavelengths: Sequence[float] | None = None,
    mask: str | os.PathLike[str] | DataLike | None = None,
    label: float | None = None,
) -> Analysis:
    """Measure the roughness of data, say at which scales it holds, and fit a model that draws look-alikes.

    The model is a `SelfAffine`. The data decide which of roll-off, cut-off, blur, noise, anisotropy and detail it has.
    Scattered points, a series that is a noise, and data under 8 points a side get a model from their variogram.
    A constant surround is left out, and so is a smooth background that dwarfs the surface; the report says so.
    Print the result for the report that ``jaxfields analyze`` gives.

    Args:
        data: a file's path, a `Measurement`, or a series, image or volume with NaN or a mask where missing.
        spacing: a number, or one for each axis. By default the data's own, or 1.
        model: ``"afbf"``, ``"fbf"``, ``"elementary"`` or ``"operator-scaling"`` fits that to the variogram instead.
            ``"none"`` fits nothing, and gives `estimate_hurst`.
        kind: whether a series is a ``"path"``, or a ``"noise"`` (the increments of one). By default the data decide.
        nugget: fit white noise, even if the data do not plainly have any.
        nodata: a value that stands for missing data.
        level_lines, mask_outliers: first mend the data with the functions of those names.
        robust: fit the robust variogram, which outliers hardly move.
        wavelengths: ``(shortest, longest)``, in the unit of the spacing. H is then the measured slope of the spectrum
            between them, whatever roll-off, blur or noise it holds. Give it when images are to be compared.
        mask: an array, a file or a `Measurement`; only the places where it is not 0 are used. If the mask and the
            data both say where they lie, as maps, NIfTI and DICOM files do, it is placed by that.
        label: use only the places where the mask has this value.

    >>> walk = np.random.default_rng(0).normal(size=4096).cumsum()
    >>> report = analyze(walk)
    >>> bool(abs(report.hurst - 0.5) < 4 * report.hurst_stderr), report.roll_off, report.warnings
    (True, None, ())
    """
    check_options(model, kind)
    # The data are concrete, so this is host work even inside jit. The report lists the warnings itself.
    with eagerly(), collecting(), one_blas_thread():
        source = _source(data, spacing, nodata, mask, label)
        measured = source.measurement
        if wavelengths is not None and (measured.points is not None or robust or model not in ("auto", "none")):
            raise ValueError("wavelengths needs data on a grid, and neither robust nor a named model, which use lags")
        if measured.points is not None:
            if kind == "noise" or level_lines or mask_outliers:
                raise ValueError("kind 'noise', line levelling and outlier masking need a grid; these are scattered")
            return _scattered(source, measured.points, model, nugget, robust)
        if kind == "noise" and measured.values.ndim > 1:
            raise ValueError("kind 'noise' is for evenly spaced series")
        measured = without_surround(measured)
        measured = mending.level_lines(measured) if level_lines else measured
        measured = mending.mask_outliers(measured) if mask_outliers else measured
        return _gridded(source._replace(measurement=measured), model, kind, nugget, robust, wavelengths)


def _source(
    data: Source, spacing: Spacing | None, nodata: float | None, mask: Source | None, label: float | None
) -> Analysed:
    if isinstance(data, str | os.PathLike):
        return _source(read(data, nodata=nodata), spacing, None, mask, label)._replace(name=os.fspath(data))
    if mask is None and label is not None:
        raise ValueError("label chooses among the values of a mask, so it needs one")
    if not isinstance(data, Measurement):
        checked = host_data(data, spacing)
        if checked.values.shape != checked.shape:
            raise ValueError(
                f"analyze takes one field, so spacing needs an entry for each axis of {checked.values.shape}"
            )
        flipped = checked.flipped
        stored = np.ma.asarray(unwrap(data))
        if nodata is not None:  # in the data's own type, where a float32 marker is still exact
            stored = np.ma.masked_where(stored == as_number("nodata", nodata), stored)
        values = as_host_values("data", stored)
        if mask is not None:
            values = masked(Measurement(values, checked.spacing), on_coordinates_of(data, mask), label).values
        unit = "m" if spacing is None and is_in_degrees(data) else None
        return Analysed(Measurement(np.flip(values, flipped), checked.spacing, unit), None, flipped)
    if mask is not None:
        data = masked(data, mask, label)
    if nodata is not None:
        data = dataclasses.replace(data, values=np.where(data.values == nodata, np.nan, data.values))
    if spacing is not None:
        if data.points is not None:
            raise ValueError("spacing is for grids, and these data are scattered")
        steps = per_axis("spacing", spacing, data.values.ndim, POSITIVE)
        data = dataclasses.replace(data, spacing=steps, unit=None, georeference=None)
    return Analysed(data, None, ())


def _gridded(
    source: Analysed, model: str, kind: str, nugget: bool, robust: bool, wavelengths: Sequence[float] | None
) -> Analysis:
    (data, left_out), warnings = the_surface(source.measurement, kind != "noise"), list[Notice]()
    start = by_variogram.start_for(model, len(data.shape))
    if wavelengths is not None and kind == "noise":
        raise ValueError("wavelengths is for a path or a surface, and not for the kind 'noise'")
    estimate, found = _plain_estimate(data, kind if wavelengths is None else "path", warnings), None
    if wavelengths is not None or (model == "auto" and estimate.kind == "path" and not robust):
        try:
            found = by_spectrum(data, nugget, wavelengths, source.measurement.unit, warnings)
            if not {"scars", "spikes"} & {notice.kind for notice in warnings}:
                # Lines that lie far apart are unlike each other, and yet no stack.
                kinds = _ABOUT_THE_DATA if max(data.spacing) < 2 * min(data.spacing) else _ABOUT_THE_DATA[:1]
                warnings += [notice for notice in estimate.warnings if notice.kind in kinds]
        except Refusal as refusal:
            if refusal.kind != "too-small" or wavelengths is not None:
                raise
    found = found or by_variogram.on_grid(data, estimate, start, nugget, robust, warnings)
    found = found._replace(remarks=(*left_out, *found.remarks), fitted=None if model == "none" else found.fitted)
    stripes = isotropy = None
    if len(data.shape) == 2:
        stripes = attempt(warnings, "orientation", lambda: stripes_of_image(data))
        isotropy = attempt(warnings, "isotropy test", lambda: isotropy_test(data))
    return Analysis.of(source, found, stripes, isotropy, gaussianity(data) if found.fitted else None, warnings)


def _plain_estimate(data: Data[np.ndarray], kind: str, warnings: list[Notice]) -> HurstEstimate:
    estimate = estimate_hurst(data, kind="noise" if kind == "noise" else "path")
    if kind == "auto" and len(data.shape) == 1 and estimate.kind_notices() and _is_flat_throughout(estimate):
        as_noise = estimate_hurst(data, kind="noise")
        if as_noise.in_range:
            text = "The series looks like a noise, not a path, and was analysed as one; --kind overrides that."
            warnings.append(Notice("looks-like-noise", text))
            return as_noise
    return estimate


def _is_flat_throughout(estimate: HurstEstimate) -> bool:
    """A path under heavy noise is flat at the finest scales too, but it rises beyond them."""
    variations = np.asarray(estimate.variations)
    variations = variations[variations > 0]
    return bool(variations[-1] < 4 * variations[: len(estimate.used_scales)].max())


def _scattered(source: Analysed, points: np.ndarray, model: str, nugget: bool, robust: bool) -> Analysis:
    planar, warnings = points.shape[1] == 2, list[Notice]()
    start = by_variogram.start_for(model, points.shape[1])
    observed = empirical_variogram(source.measurement, directions=8 if planar else None, robust=robust)
    found, stripes = by_variogram.at_points(observed, start, nugget, warnings), None
    if planar and found.fitted and isinstance(found.fitted.model, PolarModel):
        stripes = stripes_of_model(found.fitted.model, found.regimes[0].longest)
    isotropy = attempt(warnings, "isotropy test", lambda: isotropy_test(observed)) if planar else None
    return Analysis.of(source._replace(step=float(observed.unit_length())), found, stripes, isotropy, None, warnings)
