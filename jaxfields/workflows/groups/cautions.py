"""What could make a comparison mislead."""

import collections
from collections.abc import Sequence

import numpy as np

from jaxfields.numerics.notices import Notice, Refusal
from jaxfields.workflows.groups.comparison import Comparison, ImageRow
from jaxfields.workflows.groups.statistics import t_test

_SAME_PIXEL = 0.01  # in log size. Under a detector's blur, this much moves H by about 0.002
_UNBALANCED = 0.01  # the p-value for pixel sizes: studies that were balanced by chance are refused that often
_BENT = 0.1  # in H, between the ends of the lengths: three times the scatter between patients


def cautions(study: Comparison, lengths_chosen: bool, patients: Sequence[str | None]) -> tuple[Notice, ...]:
    """Notices about the whole study. ``patients`` has whose each image is, where that is known.

    Pixel sizes that go with the group are refused, unless lengths were chosen.
    """
    texts = {"pixel-sizes": _pixel_sizes(study, lengths_chosen), "repeated-image": _repeats(study.images)}
    owners = collections.Counter((image.group, name) for image, name in zip(study.images, patients, strict=True))
    if several := [name for (_, name), count in owners.items() if name and count > 1]:
        texts["repeated-patient"] = (
            f"Some patients ({len(several)}), such as {several[0]!r}, have several images in one group. The tests "
            "count those as independent, so the p-values are too small. Keep one image of each."
        )
    if not all(0 < mean < 1 for mean in study.measures["hurst"].means):
        texts["hurst-out-of-range"] = (
            "A group's mean H is outside (0, 1), so it is a slope but no Hurst index: blur raises it, and noise "
            "lowers it. The tests hold, but may be comparing instruments. Try longer lengths (--lengths)."
        )
    inside = (study.curve_lengths > 0.99 * study.lengths[0]) & (study.curve_lengths < 1.01 * study.lengths[1])
    slopes = np.diff(np.log(study.curves[..., inside]).mean((0, 1))) / np.diff(2 * np.log(study.curve_lengths[inside]))
    # The mean curves of a few small images bend by chance: a slope's error is some 3 times that of the whole line.
    noise = 3 * np.linalg.norm([image.hurst_stderr for image in study.images]) / len(study.images)
    if len(slopes) > 1 and abs(slopes[0] - slopes[-1]) > _BENT + 3 * noise:
        texts["no-power-law"] = (
            f"The mean log-log plot bends: its H is {slopes[0]:.2f} at the shortest length and {slopes[-1]:.2f} at "
            "the longest. The tests hold, but quote the lengths with H, or choose others (--lengths)."
        )
    return (*(Notice(kind, text) for kind, text in texts.items() if text), *_by_kind(study))


def _pixel_sizes(study: Comparison, lengths_chosen: bool) -> str:
    """Equal lengths allow for a pixel's size, but not for its averaging over its area, which raises H nearby."""
    cases, controls = (np.log([each.spacing for each in study.images if each.group == group]) for group in study.groups)
    both = np.concatenate([cases, controls])
    if np.ptp(both, axis=0).max() <= _SAME_PIXEL:
        return ""
    test, unit = t_test(cases, controls, study.paired), f" {study.unit}" if study.unit else ""
    if not ((test.p_value() < _UNBALANCED) & (np.abs(test.difference) > _SAME_PIXEL)).any():
        return (
            f"Pixel sizes run from {np.exp(both.min()):.3g} to {np.exp(both.max()):.3g}{unit}. All were measured "
            "at the same lengths, but coarser pixels blur more, which adds scatter, or bias if one group has more."
        )
    sizes = " and ".join(f"{np.exp(group.mean()):.3g}" for group in (cases, controls))
    cause = f"the groups differ in pixel size ({sizes}{unit}), and a coarser pixel's blur alone raises H"
    if not lengths_chosen:
        advice = "bin the finer images to the coarser pixel, or give lengths (--lengths) of many coarse pixels"
        raise Refusal("pixel-sizes", cause, advice)
    return f"T{cause[1:]}: if it is twice the size, by about 0.03 at lengths from 4 such pixels, and 0.01 from 16."


def _repeats(images: Sequence[ImageRow]) -> str:
    names = collections.defaultdict(list)
    for image in images:
        names[tuple(image.measures.values())].append(image.name)
    repeats = [same for same in names.values() if len(same) > 1]
    if not repeats:
        return ""
    count = sum(map(len, repeats)) - len(repeats)
    return f"Some images are copies ({count}), such as {' and '.join(repeats[0][:2])}. The tests need each only once."


def _by_kind(study: Comparison) -> list[Notice]:
    """One notice for each kind that the images have, with the first as an example."""
    found: dict[str, list[tuple[ImageRow, Notice]]] = collections.defaultdict(list)
    for image in study.images:
        for kind, notice in {notice.kind: notice for notice in image.warnings}.items():
            found[kind].append((image, notice))
    notices = []
    for kind, marked in found.items():
        counts = (f"{sum(image.group == group for image, _ in marked)} of {group}" for group in study.groups)
        notices.append(Notice(kind, f"{' and '.join(counts)} are like {marked[0][0].name}: {marked[0][1]}"))
    return notices
