"""Naming the defects that would move an estimate of the Hurst index."""

from collections.abc import Callable

import numpy as np

from jaxfields.analysis.data import Data, DataLike, host_data
from jaxfields.analysis.defects.mending import locate
from jaxfields.analysis.roughness.variations import plain_hurst
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.numerics.notices import Notice

# In H. Real textures have sharp features of their own, and masking those moves H by up to about this much.
_MATERIAL = 0.025
_PASSES_FOR_NOISE = 1.5  # a fitted noise hides outliers from H, so they are named too if they roughen this much
_OFFSETS_SHOW = 1.25  # offsets roughen only one of two axes, so they show sooner
_MEMBERS = 8  # of a stack are searched: an instrument that has a defect shows it in most


def find_defects(image: DataLike, *, ndim: int | None = None) -> tuple[Notice, ...]:
    """The instrument's defects that move the Hurst index by 0.025 or more, each as a sentence that says what to do.

    Spikes and scars are also named if they raise the roughness at the finest scale by half.
    Each has a ``.kind``: ``"line-offsets"``, ``"scars"`` or ``"spikes"``. A series or a volume can have only spikes.
    `estimate_hurst` lists the same among its warnings. ``ndim`` is how many of the last axes are space.

    >>> walk = np.random.default_rng(0).normal(size=500).cumsum()
    >>> [defect.kind for defect in find_defects(walk + 20 * (np.arange(500) == 123))], find_defects(walk)
    (['spikes'], ())
    """
    grid = host_data(image, 1.0, ndim, "image")
    if ndim is None:
        warn_if_stack(grid, None)
    # Second differences at scale s need 2s + 1 points; axes too short for scale 2 are left out.
    sizes = np.array(grid.shape)
    directions = tuple(map(tuple, np.eye(len(sizes), dtype=int)[sizes >= max(5, min(17, sizes.max()))].tolist()))
    scales = tuple(scale for scale in (1, 2, 4, 8) if 2 * scale < sizes.max())
    return (
        defects_that_move(grid, lambda values: plain_hurst(values, directions, scales, 2, False)) if directions else ()
    )


def defects_that_move(grid: Data[np.ndarray], hurst: Callable[[np.ndarray], float]) -> tuple[Notice, ...]:
    """`find_defects`, for the estimator ``hurst`` of one member's values."""
    stack = grid.values.reshape(-1, *grid.shape)
    found: dict[str, Notice] = {}
    for index in range(0, len(stack), -(-len(stack) // _MEMBERS)):
        for kind, text in _sentences(stack[index], grid, hurst).items():
            found.setdefault(kind, Notice(kind, f"In member {index} of the stack: {text}" if len(stack) > 1 else text))
    return tuple(found.values())


def _finest_roughness(values: np.ndarray) -> float:
    """The rms second difference."""
    squares = np.concatenate([np.diff(values, 2, axis).ravel() ** 2 for axis in range(values.ndim)])
    return float(np.sqrt(np.nansum(squares) / max(np.count_nonzero(squares == squares), 1)))


def _sentences(values: np.ndarray, grid: Data[np.ndarray], hurst: Callable[[np.ndarray], float]) -> dict[str, str]:
    offsets, spikes, scars = locate(values, grid.rounding)
    masks = {kind: mask for kind, mask in (("scars", scars), ("spikes", spikes)) if mask.any()}
    kinds = ["line-offsets"] * bool(offsets) + list(masks)
    if not kinds:
        return {}

    def with_only(kept: str | None) -> tuple[float, float]:
        """H and the finest roughness, once the other defects are mended."""
        mended = values - (sum(offsets.values()) if kept != "line-offsets" else 0)
        for kind, mask in masks.items():
            mended[mask & (kind != kept)] = np.nan
        return hurst(mended), _finest_roughness(mended)

    (clean, least), texts = with_only(None), {}
    for kind in kinds:
        marred, roughness = with_only(kind)
        # Offsets can only roughen. What smooths the image is its own grooves.
        if (clean - marred if kind == "line-offsets" else abs(clean - marred)) >= _MATERIAL:
            effect = f"H from {clean:.2f} to {marred:.2f}"
        elif roughness > (_OFFSETS_SHOW if kind == "line-offsets" else _PASSES_FOR_NOISE) * least > 0:
            effect = f"the finest roughness up by a factor of {roughness / least:.1f}"
        else:
            continue
        if kind == "line-offsets":
            lines = " and ".join(("columns", "rows")[axis] for axis in offsets)
            size = float(grid.gain * np.std(sum(offsets.values())))
            texts[kind] = (
                f"The scan lines ({lines}) are offset from each other by about {size:.2g}, which moves {effect}. "
                "Use level_lines (--level-lines)."
            )
            continue
        count = int(np.count_nonzero(masks[kind]))
        extent = f"{count:,} point{'s' * (count > 1)}, {100 * count / np.count_nonzero(values == values):.2g}% of all"
        what = "Scars along scan lines" if kind == "scars" else "Spikes"
        texts[kind] = f"{what} ({extent}) move {effect}. Use mask_outliers (--mask-outliers), unless they are real."
    return texts
