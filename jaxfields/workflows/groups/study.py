"""From two groups of images to their `Comparison`."""

import collections
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxfields.analysis.data import Data, Spacing, host_data
from jaxfields.analysis.defects import mending
from jaxfields.analysis.defects.background import constant_background, known_box
from jaxfields.domains import per_axis
from jaxfields.io.read import read
from jaxfields.io.readers.units import METRES, length_ratio
from jaxfields.numerics.checks import POSITIVE
from jaxfields.numerics.missing import unwrap
from jaxfields.numerics.notices import Notice, Refusal, warn
from jaxfields.workflows.groups.cautions import cautions
from jaxfields.workflows.groups.comparison import Comparison, ImageRow, LeftOut
from jaxfields.workflows.groups.measures import (
    LONGEST,
    MEASURES,
    StructureFunction,
    half_octaves,
    measure,
    structure_function,
)
from jaxfields.workflows.groups.sources import Cohort, Images, Source, gather, name_pairs
from jaxfields.workflows.groups.statistics import differences

_FEWEST = 2  # images in a group, for a standard deviation
_COARSEST = 3  # times the median pixel. A coarser one is more likely a wrong header, and must not set all the lengths
_BAD_IMAGE = (ValueError, TypeError, OSError, ImportError, MemoryError)


class Member(NamedTuple):
    """An image that has been read."""

    group: str
    name: str
    pair: str | None
    unit: str | None
    value_unit: str | None
    structure: StructureFunction


def compare(
    cases: Images,
    controls: Images | None = None,
    *,
    paired: bool = False,
    spacing: Spacing | None = None,
    lengths: Sequence[float] | None = None,
    groups: Sequence[str] | None = None,
    level_lines: bool = False,
    mask_outliers: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """Test whether two groups of images differ in texture, with the image as the unit. It makes no diagnosis.

    Let ``A(length) = √(½ mean (second difference)²)`` along a direction. Each image gives eight measures, all from
    the same physical lengths:

    - ``hurst_vertical``, ``hurst_horizontal``, ``hurst_falling`` and ``hurst_rising``: the slope of log A against
      log length, along axes 0 and 1 and the diagonals (1, 1) and (1, −1). ``hurst`` is their mean.
    - ``hurst_anisotropy``: vertical less horizontal.
    - ``anisotropy``: the natural log of A in the strongest direction over A in the weakest, whichever those are. It
      is corrected for noise, so isotropic images scatter on both sides of 0.
    - ``log_amplitude``: the natural log of A, in the values' unit, at a length near the middle.

    An image that cannot be used is listed in ``.skipped``, with a warning, and the rest go on.

    Args:
        cases, controls: each a folder, a stack, or a list or dict of arrays, paths or `Measurement`s. Images may differ
            in size, with NaN where missing. Or ``cases`` alone is the path of a CSV table with the columns ``file``
            (relative to the table) and ``group``, and perhaps ``pair`` and ``spacing``.
        paired: whether each case has its own control, as a left and a right side do. Lists are paired by position,
            dicts by key, a table by ``pair``, and folders by the part of the files' names that varies.
        spacing: the pixel's size in every image, in place of their own.
        lengths: the shortest and the longest, in the units of the spacing. By default they are the coarsest pixel's
            diagonal and 8 such pixels. Groups whose pixel sizes differ are refused unless you choose these.
        groups: the names of the cases and the controls. In a table, the cases by default are those that come first,
            unless they are called control, healthy, normal or 0.
        level_lines, mask_outliers: whether to apply these functions to each image first.
        progress: called with the number of images done, and their total.

    >>> noise = np.random.default_rng(0).normal(size=(12, 48, 48))
    >>> study = compare(noise[:6], noise[6:].cumsum(1).cumsum(2))
    >>> study.counts, study.p_value < 0.01, study.measures["hurst"].auc
    ((6, 6), True, 0.0)
    """
    steps = None if spacing is None else per_axis("spacing", spacing, 2, POSITIVE)
    if lengths is not None:
        lengths = per_axis("lengths", lengths, 2, POSITIVE) if np.shape(lengths) == (2,) else ()
        if not lengths or lengths[1] < 1.5 * lengths[0]:  # closer ones would share their lags
            raise ValueError("lengths must be the shortest and the longest, which is at least 1.5 times as long")
    cohorts = gather(cases, controls, groups, paired)
    skipped: list[LeftOut] = []
    load = functools.partial(_load, spacing=steps, level=level_lines, mask=mask_outliers)
    members = _in_one_unit(_read_all(cohorts, load, skipped, progress), skipped)
    names = cohorts[0].name, cohorts[1].name
    _check_enough(members, names, skipped)

    chosen = half_octaves(*(lengths or _default_lengths(members)))
    rows = []
    for member in members:
        try:
            rows.append((member, _row(member, chosen)))
        except ValueError as error:
            skipped.append(LeftOut(member.name, member.group, str(error)))
    if paired:
        _check_enough([member for member, _ in rows], names, skipped)
        rows = _in_pairs(rows, names, skipped)
    _check_enough([member for member, _ in rows], names, skipped)

    study = _compared(rows, names, paired, chosen, skipped)
    study = dataclasses.replace(study, warnings=cautions(study, lengths is not None, [each.pair for each, _ in rows]))
    if skipped:
        text = f"Images were left out ({len(skipped)}; see .skipped), such as {skipped[0].name}: {skipped[0].error}"
        warn(Notice("skipped-images", text))
    return study


def _load(group: str, source: Source, spacing: Spacing | None, level: bool, mask: bool) -> Member:
    data = read(source.data) if isinstance(source.data, str | os.PathLike) else source.data
    if getattr(data, "points", None) is not None or np.ndim(unwrap(data)) != 2:
        raise ValueError(f"it must be an image on a grid; got values of shape {np.shape(unwrap(data))}")
    if spacing is None and source.spacing is not None:
        try:
            spacing = float(source.spacing.replace(",", "."))
        except ValueError:
            raise ValueError(f"its spacing in the table must be a number; got {source.spacing!r}") from None
    image = host_data(data, spacing, name="it")
    image, surround = _without_surround(image)
    image = mending.level_lines(image) if level else image
    structure = structure_function(mending.mask_outliers(image, 2) if mask else image)
    remarks = (text if isinstance(text, Notice) else Notice("reading", text) for text in getattr(data, "notices", ()))
    structure = dataclasses.replace(structure, notices=(*remarks, *surround, *structure.notices))
    unit = getattr(data, "unit", None) if spacing is None else None
    return Member(group, source.name, source.pair, unit, getattr(data, "value_unit", None), structure)


def _without_surround(image: Data[np.ndarray]) -> tuple[Data[np.ndarray], tuple[Notice, ...]]:
    background = constant_background(image.values)
    values = image.values if background is None else np.where(background, np.nan, image.values)
    text = "A constant background was left out."
    return image._replace(values=values[known_box(values)]), () if background is None else (Notice("background", text),)


def _read_all(
    cohorts: Sequence[Cohort],
    load: Callable[[str, Source], Member],
    skipped: list[LeftOut],
    progress: Callable[[int, int], None] | None,
) -> list[Member]:
    sources, members = [(cohort.name, source) for cohort in cohorts for source in cohort.sources], []
    for done, (group, source) in enumerate(sources, start=1):
        try:
            members.append(load(group, source))
        except _BAD_IMAGE as error:
            text = " ".join(str(getattr(error, "strerror", None) or error).split()) or type(error).__name__
            skipped.append(LeftOut(source.name, group, text.removeprefix(f"{source.name}: ")))
        if progress is not None:
            progress(done, len(sources))
    return members


def _in_one_unit(members: list[Member], skipped: list[LeftOut]) -> list[Member]:
    """Lengths and values in the commonest unit. A pixel of unknown size cannot be set beside one of known size."""
    if not members:
        return members
    sized = 2 * sum(member.unit is not None for member in members) >= len(members)
    unit = _commonest([member.unit for member in members if (member.unit is not None) == sized])
    value_unit, kept = _commonest([member.value_unit for member in members]), []
    for member in members:
        if member.unit != unit and not {member.unit, unit} <= METRES.keys():
            own, usual = (f"in {name}" if name else "in no known unit" for name in (member.unit, unit))
            text = f"its pixel size is {own}, and most are {usual}; give spacing (--spacing), or a table that has it"
            skipped.append(LeftOut(member.name, member.group, text))
            continue
        convertible = {member.value_unit, value_unit} <= METRES.keys()
        structure = member.structure.converted(
            1.0 if member.unit == unit else length_ratio(member.unit, unit),
            length_ratio(member.value_unit, value_unit) if convertible else 1.0,
        )
        if member.value_unit != value_unit and not convertible:
            text = f"Its values' unit is {member.value_unit}, not {value_unit}, so log_amplitude cannot be compared."
            structure = dataclasses.replace(structure, notices=(*structure.notices, Notice("value-units", text)))
        kept.append(member._replace(unit=unit, structure=structure))
    return kept


def _commonest(units: list[str | None]) -> str | None:
    return collections.Counter(units).most_common(1)[0][0]


def _default_lengths(members: list[Member]) -> tuple[float, float]:
    pixels = np.array([member.structure.spacing for member in members])
    # Each group has its own median, so that a wholly coarser group is named as that, and not as so many bad files.
    groups = np.array([member.group for member in members])
    usual = max(np.quantile(pixels[groups == group].max(1), 0.5, method="lower") for group in set(groups))
    pixels = pixels[pixels.max(1) <= _COARSEST * usual]
    return float(np.linalg.norm(pixels, axis=1).max()), LONGEST * float(pixels.max())


def _row(member: Member, lengths: np.ndarray) -> ImageRow:
    structure, (values, stderr, notices) = member.structure, measure(member.structure, lengths)
    measures = dict(zip(MEASURES, values.tolist(), strict=True))
    return ImageRow(member.name, member.group, None, structure.shape, structure.spacing, measures, stderr, notices)


def _check_enough(members: list[Member], names: Sequence[str], skipped: list[LeftOut]) -> None:
    for name in names:
        if (count := sum(member.group == name for member in members)) < _FEWEST:
            own = [image for image in skipped if image.group == name]
            why = f". Left out: {len(own)}, such as {own[-1].name}: {own[-1].error}" if own else ""
            raise Refusal("too-few-images", f"a group needs {_FEWEST} usable images, and {name} has {count}{why}")


def _in_pairs(
    rows: list[tuple[Member, ImageRow]], names: Sequence[str], skipped: list[LeftOut]
) -> list[tuple[Member, ImageRow]]:
    """The cases that have a control, and then their controls in the same order."""
    sides = [[row for row in rows if row[0].group == name] for name in names]
    keys: Sequence[list[str]] = [[member.pair or "" for member, _ in side] for side in sides]
    if any(member.pair is None for member, _ in rows):
        keys = name_pairs(*([member.name for member, _ in side] for side in sides))
    first, second = map(collections.Counter, keys)
    whole = {key: place for place, key in enumerate(first) if key and first[key] == second[key] == 1}
    kept = []
    for side, own in zip(sides, keys, strict=True):
        found = {}
        for (member, row), key in zip(side, own, strict=True):
            if key in whole:
                found[whole[key]] = member, row._replace(pair=key)
            else:
                crowded = key and max(first[key], second[key]) > 1
                text = f"the pair {key!r} has several images in one group" if crowded else "it has no usable partner"
                skipped.append(LeftOut(member.name, member.group, text))
        kept += [found[place] for place in sorted(found)]
    return kept


def _compared(
    rows: list[tuple[Member, ImageRow]],
    names: tuple[str, str],
    paired: bool,
    lengths: np.ndarray,
    skipped: list[LeftOut],
) -> Comparison:
    cases, controls = (np.array([[*row.measures.values()] for _, row in rows if row.group == name]) for name in names)
    shown = lengths[0] * math.sqrt(2) ** np.arange(-16, 17)  # as far as any image's lags reach
    logs = [np.mean([each.structure.at(shown)[0] for each, _ in rows if each.group == name], axis=0) for name in names]
    reached = ~np.isnan(logs).any(0).all(0)
    return Comparison(
        groups=names,
        paired=bool(paired),
        measures=dict(zip(MEASURES, differences(cases, controls, paired), strict=True)),
        images=tuple(row for _, row in rows),
        skipped=tuple(skipped),
        lengths=(float(lengths[0]), float(lengths[-1])),
        unit=rows[0][0].unit,
        curve_lengths=shown[reached],
        curves=np.exp(logs)[..., reached],
        warnings=(),
    )
