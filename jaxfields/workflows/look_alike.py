"""Drawing fields that look like some data."""

import os
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Key

from jaxfields.analysis.data import DataLike, Spacing
from jaxfields.analysis.texture.structure import increments
from jaxfields.numerics.arrays import Array, float_dtype, namespace
from jaxfields.numerics.checks import check_choice
from jaxfields.numerics.notices import Notice, warn
from jaxfields.numerics.tracing import eagerly, is_concrete
from jaxfields.workflows.analyzing.analysis import MATCHES, Analysis
from jaxfields.workflows.analyzing.analyze import analyze
from jaxfields.workflows.recipes import Recipe

_MOST_MISS = 1.5  # in the rms second difference; chance in one small draw stays below it


def look_alike(
    key: Key[jax.Array, ""],
    data: str | os.PathLike[str] | DataLike | Analysis,
    match: str = "spectrum",
    shape: int | Sequence[int] | None = None,
    n: int | None = None,
    *,
    spacing: Spacing | None = None,
    periodic: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Array:
    """Draw new fields from the model that `analyze` fits to the data, with the data's level, tilt and noise.

    It works under ``jit`` and ``vmap`` in the key; the data must be concrete. What `analyze` would list as
    warnings is issued as Python warnings, unless you pass its result.

    Args:
        key: a JAX random key.
        data: whatever `analyze` takes; or its result, which spares fitting again.
        match: ``"spectrum"`` gives a Gaussian field, as rough as the data at every scale and in every direction.
            ``"histogram"`` gives it the data's distribution of values too, and ``"texture"`` their grains and pits.
        shape: by default the data's. Scattered data get a grid that covers them.
        n: how many to draw. With it the result is ``(n, *shape)``.
        spacing: of the data and of the result. By default the data's own, or 1.
        periodic: draw tiles with no seam, and so with no tilt.
        progress: called with the steps done and their total, while a texture is drawn outside ``jit``.

    Returns:
        A JAX array; or a float64 NumPy array, if the data's level would cost float32 the digits of the roughness.

    >>> walk = np.random.default_rng(0).normal(size=4096).cumsum()
    >>> twin = look_alike(jax.random.key(0), walk)
    >>> print(twin.shape, f"{np.diff(twin).std():.1f}")
    (4096,) 1.0
    """
    check_choice("match", match, MATCHES)
    if isinstance(data, Analysis) and spacing is not None:
        raise ValueError("an Analysis has its spacing already; give spacing to analyze")
    found = data if isinstance(data, Analysis) else analyze(data, spacing)
    for notice in () if found is data else found.warnings:  # the caller has no report in which to read them
        warn(notice)
    with eagerly():
        model, saved = found.for_look_alikes(match)
        sizes = None if shape is None else np.ravel(shape).tolist()
        recipe = Recipe.combine(model, saved, shape=sizes, periodic=periodic)
        if recipe.grid.ndim != np.size(np.array(saved["shape"])):
            raise ValueError(f"shape needs as many axes as the data's {saved['shape']}; got {shape}")
        plan = recipe.plan(model)
    values = recipe.draw(model, plan, key, n, progress)
    if _level_hides_steps(found.source().measurement.values, values.dtype):
        text = f"{values.dtype} cannot hold these data's steps on their level. Subtract their mean, or enable x64"
        warn(Notice("precision", text))
    if match != "spectrum" and is_concrete(values):
        _check_roughness(found.source().measurement.values, np.asarray(values if n is None else values[0]), match)
    values = namespace(values).flip(values, found.source().flipped)
    return jax.numpy.asarray(values) if values.dtype == float_dtype() else values


def _check_roughness(data: np.ndarray, draw: np.ndarray, match: str) -> None:
    """Not every histogram can go with every spectrum, and the histogram is imposed last."""
    steps = [(axis, step) for axis in range(data.ndim) for step in (1, 4)]
    sizes = [
        [np.ma.masked_invalid(increments(values, axis, step)).std() for values in (draw, data)]
        for axis, step in steps
        if min(data.shape[axis], draw.shape[axis]) >= 16 * step
    ]
    ratios = [float(found / wanted) for found, wanted in sizes if wanted]
    if ratios and not 1 / _MOST_MISS < (ratio := float(np.median(ratios))) < _MOST_MISS:
        text = f"With the data's {match}, this look-alike is {ratio:.2g} times as rough as they are"
        warn(Notice("look-alike", f"{text}. Mask any outliers, or match the spectrum alone."))


def _level_hides_steps(data: np.ndarray, dtype: np.dtype) -> bool:
    """Rounding to a tenth of a step adds 0.2% to the steps' variance."""
    known = data[~np.isnan(data)].astype(np.float64)
    return bool(np.finfo(dtype).eps * abs(known.mean()) > 0.1 * np.diff(known).std())
