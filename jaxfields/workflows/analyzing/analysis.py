"""What `analyze` returns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from jaxfields.analysis.data import plane_slope
from jaxfields.analysis.variograms.isotropy import IsotropyTest
from jaxfields.io.atomic import Path
from jaxfields.io.models import Json, document, write_document
from jaxfields.io.readers.measurement import Measurement
from jaxfields.models.base import Model, VariogramModel
from jaxfields.numerics.checks import check_choice
from jaxfields.numerics.display import figures, html_table
from jaxfields.numerics.hooks import hook, without_hooks
from jaxfields.numerics.notices import Notice
from jaxfields.workflows.analyzing import report
from jaxfields.workflows.analyzing.directions import PrincipalAxes, Stripes, axes_of_volume, direction_name
from jaxfields.workflows.analyzing.findings import Findings, Fitted
from jaxfields.workflows.gaussianity import Gaussianity
from jaxfields.workflows.model_selection.regimes import Estimate, Regime

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MATCHES = ("spectrum", "histogram", "texture")
_REPEATED = ("left-out", "undetermined")  # kinds of warning that say something new each time
_MOST_SIDE = {1: 2048, 2: 2048, 3: 128}  # of the grid that stands for scattered data


class Analysed(NamedTuple):
    measurement: Measurement  # as it was analysed: mended, and with its coordinates ascending
    name: str | None
    flipped: tuple[int, ...]  # the axes that were reversed for that
    step: float | None = None  # between scattered points, typically


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyze` returns. Print it for the report. Lengths are in the unit of the spacing.

    Attributes:
        hurst, hurst_stderr: the Hurst index and its standard error. It is the model's own, unless it is below 0.02.
        scale_min, scale_max: the wavelengths between which it holds; or the lags, for a fit to a variogram.
        regimes: that, and a second one if the data have two. Each has ``hurst``, ``stderr``, ``shortest``, ``longest``.
        by_scale: likewise, the measured slope of the spectrum in each octave. A fit to a variogram has none.
        by_direction: H along the axes and diagonals, by name. Each has ``value`` and ``stderr``.
        roll_off, cut_off, blur, noise: likewise, or None where the data show none. The noise is a standard deviation.
        model, nugget: the fitted model, and the variance of the white noise on top of it.
        orientation: ``stripes_degrees`` anticlockwise from horizontal, ``coherency`` from 0 to 1, and ``words``.
        principal_axes: a volume's orientation: three ``directions``, their ``shares`` of the power, and ``words``.
        isotropy: what `isotropy_test` gives.
        match: the ``match`` that `look_alike` needs for these data.
        remarks: sentences on what was found, such as two regimes. Each has a ``kind``.
        warnings: likewise, on what calls for action.
    """

    hurst: float
    hurst_stderr: float
    scale_min: float
    scale_max: float
    kind: str
    regimes: tuple[Regime, ...]
    by_direction: Mapping[str, Estimate]
    roll_off: Estimate | None
    cut_off: Estimate | None
    blur: Estimate | None
    noise: Estimate | None
    model: VariogramModel | None
    nugget: float
    orientation: Stripes | None
    isotropy: IsotropyTest | None
    match: str | None
    remarks: tuple[Notice, ...]
    warnings: tuple[Notice, ...]
    by_scale: tuple[Regime, ...]
    principal_axes: PrincipalAxes | None
    _fitted: Fitted | None
    _source: Analysed

    def __dir__(self) -> list[str]:
        return without_hooks(type(self), super().__dir__())

    @classmethod
    @hook
    def of(
        cls,
        source: Analysed,
        found: Findings,
        stripes: Stripes | None,
        isotropy: IsotropyTest | None,
        gaussian: Gaussianity | None,
        warnings: Sequence[Notice],
    ) -> Self:
        lead, fitted, lengths = found.regimes[0], found.fitted, found.lengths
        axes = axes_of_volume(found.tensor) if found.tensor is not None and len(found.tensor) == 3 else None
        # Two parts of the analysis may notice the same thing, such as coarse rounding.
        distinct = {notice if notice.kind in _REPEATED else notice.kind: notice for notice in warnings}
        return cls(
            *(lead.hurst, lead.stderr, lead.shortest, lead.longest, found.kind, found.regimes),
            {direction_name(way): estimate for way, estimate in found.by_direction.items()},
            *(lengths.get("roll_off"), lengths.get("cut_off"), lengths.get("blur"), lengths.get("noise")),
            *(fitted.model if fitted else None, fitted.nugget if fitted else 0.0, stripes, isotropy),
            gaussian.match if gaussian else None,
            found.remarks + ((Notice("gaussianity", gaussian.sentence),) if gaussian else ()),
            tuple(distinct.values()),
            found.by_scale,
            axes,
            fitted,
            source,
        )

    def to_dict(self) -> dict[str, Json]:
        """What ``jaxfields analyze --json`` prints."""
        return report.record(self, self._source, self._fitted)

    def save_model(self, path: Path, *, match: str = "spectrum", overwrite: bool = False) -> None:
        """Write the model with the data's grid, level, tilt and noise, for ``jaxfields simulate`` or `load_model`."""
        write_document(path, document(*self.for_look_alikes(match)), overwrite)

    @hook
    def source(self) -> Analysed:
        return self._source

    @hook
    def named(self, name: str) -> Self:
        return dataclasses.replace(self, _source=self._source._replace(name=name))

    @hook
    def for_look_alikes(self, match: str) -> tuple[Model, dict[str, Json]]:
        """A model, and the "simulation" member of its file."""
        check_choice("match", match, MATCHES)
        data, fitted = self._source.measurement, self._fitted
        if fitted is None:
            raise ValueError("no model was fitted, so there is none to save or to draw from")
        labels = {"unit": data.unit, "value_unit": data.value_unit}
        settings: dict[str, Json] = {name: label for name, label in labels.items() if label}
        level: dict[str, Json] = {"mean": float(np.nanmean(data.values)), "nugget": fitted.nugget}
        if data.points is not None:
            if match != "spectrum":
                raise ValueError(f"matching the {match} needs data on a grid, and these are scattered")
            step = self._source.step or 1.0
            sizes = np.clip(np.ptp(data.points, axis=0) / step, 2, _MOST_SIDE[data.points.shape[1]])
            return fitted.model, level | {"shape": sizes.astype(int).tolist(), "spacing": step} | settings
        assert data.spacing is not None
        settings = {"shape": list(data.values.shape), "spacing": list(data.spacing), **settings}
        if data.georeference is not None:
            settings["georeference"] = data.georeference.to_json()
        if match != "spectrum":
            from jaxfields.workflows.matching import matched  # it loads the texture code, which few calls need

            # A method that is named is held to no tolerance, which a model with sharp grooves might miss.
            method = "mapped" if match == "histogram" else "descent"
            return matched(data, fitted.model, fitted.nugget, match), settings | {"method": method}
        tilt = {
            "slope": plane_slope(data.values, data.spacing),
            "extent": np.multiply(data.values.shape, data.spacing).tolist(),
        }
        return fitted.model, level | settings | tilt | {"method": fitted.method}

    def plot(self) -> "Figure":
        """The figure of `plot.report`: the data, a look-alike, their spectra, H by octave, and the report."""
        return figures("report")(self)

    def _repr_html_(self) -> str:
        return html_table(*report.summary(self, self._source, self._fitted))

    def __repr__(self) -> str:
        title, rows = report.summary(self, self._source, self._fitted)
        return "\n".join([title, *(f"{label:13} {content}" for label, content in rows)])
