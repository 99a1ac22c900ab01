"""A texture's descent, run from the host a few steps at a time, so that it reports progress and can be interrupted."""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from jaxfields.models.textures.texture import Texture
from jaxfields.numerics.checks import check_size
from jaxfields.numerics.programs.compiling import JittedFunction
from jaxfields.numerics.white_noise import KeyNoise, check_key, key_words
from jaxfields.samplers.plan_cache import checked_plan, prepare
from jaxfields.samplers.sampling import MAX_VALUES, batch_indices
from jaxfields.samplers.textures.descent import STEPS, DescentPlan, Goal, Search

Progress = Callable[[int, int], None]
_AT_ONCE = 5  # steps between reports


def draw_in_steps(
    key: jax.Array, model: Texture, plan: DescentPlan, n: int | None = None, progress: Progress | None = None
) -> np.ndarray:
    """What `sample` draws, but for rounding. Every ``n`` shares one compiled program."""
    check_key(key)
    checked_plan(model, plan)
    indices = batch_indices(n)
    check_size("n × points", indices.size * plan.domain.size, MAX_VALUES, "draw fewer at a time")
    goal = cast(Goal, prepare(model, plan)[0])
    draws = np.empty((indices.size, *plan.domain.shape), plan.dtype)
    for row, index in enumerate(indices.ravel()):
        search = _BEGIN(plan, goal, key, index)
        for done in range(0, STEPS, _AT_ONCE):
            search = jax.block_until_ready(_ADVANCE(plan, goal, search, _AT_ONCE))
            if progress:
                progress(row * STEPS + done + _AT_ONCE, indices.size * STEPS)
        draws[row] = _FINISH(plan, goal, search)
    return draws.reshape(*indices.shape, *plan.domain.shape)


def _begin(plan: DescentPlan, goal: Goal, key: jax.Array, index: jax.Array) -> Search:
    return plan.begin(goal, KeyNoise(key_words(key), index))


_BEGIN, _ADVANCE, _FINISH = (
    JittedFunction(_begin),
    JittedFunction(DescentPlan.advance),
    JittedFunction(DescentPlan.finish),
)
