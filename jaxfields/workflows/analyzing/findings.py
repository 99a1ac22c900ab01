"""What either route through `analyze` finds."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxfields.models.base import VariogramModel
from jaxfields.numerics.notices import Notice
from jaxfields.workflows.model_selection.regimes import Estimate, Regime

Result = TypeVar("Result")


class Fitted(NamedTuple):
    model: VariogramModel
    nugget: float
    parameters: Mapping[str, Estimate]
    converged: bool
    p_value: float
    method: str = "auto"  # the sampler for look-alikes


class Findings(NamedTuple):
    regimes: tuple[Regime, ...]  # the headline's comes first
    kind: str
    by_direction: Mapping[tuple[int, ...], Estimate]
    lengths: Mapping[str, Estimate]  # those of roll_off, cut_off, blur and noise that were found
    fitted: Fitted | None
    remarks: tuple[Notice, ...] = ()
    by_scale: tuple[Regime, ...] = ()
    tensor: np.ndarray | None = None  # the structure tensor of the spectrum


def attempt(warnings: list[Notice], what: str, compute: Callable[[], Result]) -> Result | None:
    """A part that these data cannot support becomes a warning, and the rest goes on."""
    try:
        return compute()
    except ValueError as error:
        warnings.append(Notice("left-out", f"No {what}: {error}."))
        return None
