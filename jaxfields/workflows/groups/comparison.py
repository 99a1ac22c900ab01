"""The result of comparing two groups, as text, JSON and CSV."""

import dataclasses
import json
import pathlib
import textwrap
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from jaxfields.io.atomic import Path, atomic_file
from jaxfields.numerics.checks import check_choice
from jaxfields.numerics.display import figures, html_table
from jaxfields.numerics.notices import Notice
from jaxfields.workflows.groups.measures import DIRECTIONS, MEASURES, central_length, half_octaves
from jaxfields.workflows.groups.statistics import Difference
from jaxfields.workflows.tables import csv_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VERSION = 1  # of the JSON and of both tables
_WIDTH = 116  # of the printed table, to which sentences are wrapped


class ImageRow(NamedTuple):
    """One image of a comparison."""

    name: str
    group: str
    pair: str | None
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    measures: dict[str, float]
    hurst_stderr: float
    warnings: tuple[Notice, ...]


class LeftOut(NamedTuple):
    name: str
    group: str
    error: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Print it for the study's table.

    Attributes:
        groups: the names of the cases and of the controls.
        paired: whether the tests are on pairs.
        measures: for each measure's name, its ``.means`` and ``.sds`` in the two groups; the ``.difference``,
            cases less controls, and its 95% ``.interval``; the ``.p_value``, and ``.p_adjusted`` for all eight
            measures; ``.auc``, the chance that a case's value is above a control's, and its ``.auc_interval``.
        images: for each image used, its ``.name``, ``.group``, ``.pair``, ``.shape``, ``.spacing``,
            ``.measures`` by name, ``.hurst_stderr`` and ``.warnings``.
        skipped: the ``.name``, ``.group`` and ``.error`` of each image that was left out.
        lengths: the shortest and the longest length behind every measure, in ``unit`` if that is known.
        curve_lengths, curves: the log-log plots. ``curves[group, direction, length]`` is the group's geometric
            mean of ½ mean (second difference)², vertically, horizontally and on the two diagonals.
        warnings: what to know before trusting the result. Each has a ``.kind``.
    """

    groups: tuple[str, str]
    paired: bool
    measures: dict[str, Difference]
    images: tuple[ImageRow, ...]
    skipped: tuple[LeftOut, ...]
    lengths: tuple[float, float]
    unit: str | None
    curve_lengths: np.ndarray
    curves: np.ndarray
    warnings: tuple[Notice, ...]

    @property
    def p_value(self) -> float:
        """For a difference in the mean Hurst index, as the one question that the study set out to ask."""
        return self.measures["hurst"].p_value

    @property
    def counts(self) -> tuple[int, ...]:
        """How many cases and controls were used."""
        return tuple(sum(image.group == group for image in self.images) for group in self.groups)

    def values(self, measure: str = "hurst") -> tuple[np.ndarray, ...]:
        """One measure of each case, and of each control; if they are paired, in the same order."""
        check_choice("measure", measure, MEASURES)
        return tuple(
            np.array([image.measures[measure] for image in self.images if image.group == group])
            for group in self.groups
        )

    def to_json(self) -> str:
        """Everything, with ``"format": "jaxfields-comparison"`` and a ``"version"``."""
        document = {
            "format": "jaxfields-comparison",
            "version": VERSION,
            **{name: getattr(self, name) for name in ("groups", "counts", "paired", "p_value", "lengths", "unit")},
            "amplitude_length": central_length(half_octaves(*self.lengths)),
            "measures": {name: found._asdict() for name, found in self.measures.items()},
            "images": [image._asdict() | {"warnings": _with_kinds(image.warnings)} for image in self.images],
            "skipped": [image._asdict() for image in self.skipped],
            "curve_lengths": self.curve_lengths.tolist(),
            "curves": {
                group: dict(zip(DIRECTIONS, np.where(np.isnan(curves), np.array(None), curves).tolist(), strict=True))
                for group, curves in zip(self.groups, self.curves, strict=True)
            },
            "warnings": _with_kinds(self.warnings),
        }
        return json.dumps(document, indent=2, allow_nan=False)

    def to_csv(self, table: Literal["images", "groups"] = "images") -> str:
        """A row for each image, skipped ones included; or, for ``"groups"``, one for each measure."""
        check_choice("table", table, ("images", "groups"))
        rows = self._image_rows() if table == "images" else self._group_rows()
        common = {"shortest": self.lengths[0], "longest": self.lengths[1], "unit": self.unit, "version": VERSION}
        return csv_text([*rows[0], *common], ([*map(row.get, rows[0]), *common.values()] for row in rows))

    def save(self, path: Path, table: Literal["images", "groups"] = "images", *, overwrite: bool = False) -> None:
        """Write `to_json` to a path that ends in .json, or `to_csv` to any other."""
        as_json = pathlib.Path(path).suffix.lower() == ".json"
        with atomic_file(path, overwrite) as file:
            file.write(self.to_json().encode() if as_json else self.to_csv(table).encode("utf-8-sig", "replace"))

    def _image_rows(self) -> list[dict[str, object]]:
        used: list[dict[str, object]] = [
            {"file": image.name, "group": image.group, "pair": image.pair, **image.measures}
            | {"hurst_stderr": image.hurst_stderr}
            | dict(zip(("rows", "columns", "row_spacing", "column_spacing"), image.shape + image.spacing, strict=True))
            | {"warnings": image.warnings, "error": None}
            for image in self.images
        ]
        return used + [{"file": name, "group": group, "error": error} for name, group, error in self.skipped]

    def _group_rows(self) -> list[dict[str, object]]:
        header = "measure cases controls cases_n controls_n paired cases_mean controls_mean cases_sd controls_sd"
        header += " difference difference_low difference_high p_value p_adjusted auc auc_low auc_high"
        rows = (
            [name, *self.groups, *self.counts, self.paired, *np.hstack(found).tolist()]
            for name, found in self.measures.items()
        )
        return [dict(zip(header.split(), row, strict=True)) for row in rows]

    def plot(self) -> "Figure":
        """The figure of `plot.comparison`."""
        return figures("comparison")(self)

    def _summary(self) -> tuple[str, list[list[str]], list[str]]:
        (cases, controls), (first, second), (low, high) = self.groups, self.counts, self.lengths
        unit = self.unit or ("pixels" if all(image.spacing == (1, 1) for image in self.images) else "units of spacing")
        design = f"{first} pairs, paired t-test" if self.paired else f"{first} and {second} images, Welch's test"
        table = [["measure", cases, controls, "difference (95%)", "p", "adjusted p", "ROC area (95%)"]]
        for name, found in self.measures.items():
            groups = (f"{mean:.3f} ± {sd:.3f}" for mean, sd in zip(found.means, found.sds, strict=True))
            difference = "{:+.3f} ({:+.3f}, {:+.3f})".format(found.difference, *found.interval)
            area = "{:.2f} ({:.2f}, {:.2f})".format(found.auc, *found.auc_interval)
            table.append([name, *groups, difference, f"{found.p_value:.2g}", f"{found.p_adjusted:.2g}", area])
        notes = [
            "Groups are mean ± sd. Read p for hurst if that was your question, and otherwise adjusted p.",
            *(f"Left out: {image.name}: {image.error}" for image in self.skipped),
            *(textwrap.fill(f"Warning: {text}", _WIDTH, subsequent_indent="  ") for text in self.warnings),
            "This is a research tool. It makes no diagnosis.",
        ]
        return f"{cases} against {controls}: {design}, at lengths from {low:.3g} to {high:.3g} {unit}", table, notes

    def _repr_html_(self) -> str:
        return html_table(*self._summary())

    def __repr__(self) -> str:
        title, table, notes = self._summary()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join([title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table), *notes])


def _with_kinds(notices: tuple[Notice, ...]) -> list[dict[str, str]]:
    return [{"kind": notice.kind, "text": str(notice)} for notice in notices]
