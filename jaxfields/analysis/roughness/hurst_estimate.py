"""An estimate of the Hurst index, and what its log-log plot says about it."""

import itertools

import equinox as eqx
import jax
import numpy as np

from jaxfields.analysis.significance import rounding_warning
from jaxfields.numerics.display import Printable, describe
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.tracing import is_concrete

# A local slope departs from a power law if it is off by this much in H, plus this many standard errors.
_NOTABLE, _SIGMAS, _WIDEST = 0.04, 3.0, 0.15
_CONCENTRATED = 0.2  # of the finest variation, in one block: white noise of that share moves H by about 0.05
_LONG_MEMORY = 0.6  # squared first-order increments have it from H = ½ in an image, and from ¾ in a series


class HurstEstimate(Printable):
    """What `estimate_hurst` returns. Print it for a summary.

    Attributes:
        hurst, stderr: the estimate and its standard error.
        scales: the log-log plot's scales, in steps of physical length ``step``. ``used_scales`` were fitted;
            any others show how far the power law holds.
        variations, fitted: half the mean squared increment at each scale, and the power law's value there.
    """

    hurst: jax.Array
    stderr: jax.Array
    variations: jax.Array
    fitted: jax.Array
    _log_stderr: jax.Array
    _rounding_share: jax.Array
    _concentration: jax.Array
    scales: tuple[int, ...] = eqx.field(static=True)
    used_scales: tuple[int, ...] = eqx.field(static=True)
    step: float = eqx.field(static=True)
    order: int = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    _notices: tuple[Notice, ...] = eqx.field(static=True)  # about the data, which are not kept

    @property
    def in_range(self) -> jax.Array:
        """Whether the estimate is in (0, 1), as a Hurst index must be."""
        return (self.hurst > 0) & (self.hurst < 1)

    @property
    def power_law_scales(self) -> tuple[int, ...]:
        """The longest run of scales over which one power law fits: the finest such run, if there are several."""
        slopes, errors = self.local_slopes()
        for start, end in sorted(itertools.combinations(range(len(slopes) + 1), 2), key=lambda run: run[0] - run[1]):
            part, spread = slopes[start:end], errors[start:end]
            # Once the whole has failed, a part may not pass merely for being noisy.
            allowed = np.minimum(_NOTABLE + _SIGMAS * spread, np.inf if len(part) == len(slopes) else _WIDEST)
            if (np.abs(part - np.average(part, weights=spread**-2)) <= allowed).all():
                return self.scales[start : end + 1]
        return ()

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What to know before trusting this estimate, in plain sentences. Each has a ``.kind``."""
        slopes, holds, hurst = self.local_slopes()[0], self.power_law_scales, float(self.hurst)
        texts = {}
        if hurst >= 1:
            texts["hurst-above-one"] = (
                f"The estimate {hurst:.2f} is above 1, so it is no Hurst index: at these scales the data are "
                "smoother than any fractal field, as blur, interpolation or a strong trend would make them."
            )
        if hurst <= 0:
            texts["hurst-below-zero"] = (
                f"The estimate {hurst:.2f} is below 0, so it is no Hurst index: the increments do not grow with "
                "scale, as with white noise or a periodic pattern."
            )
        if len(holds) <= len(slopes):
            local = ", ".join(f"{slope:.2f}" for slope in slopes)
            reach = f"One holds from {holds[0]} to {holds[-1]} steps." if len(holds) > 2 else "None holds for long."
            texts["no-power-law"] = (
                f"One power law does not fit: between the scales {', '.join(map(str, self.scales[: len(slopes) + 1]))} "
                f"the local H is {local}. {reach}"
            )
        if float(self._concentration) > _CONCENTRATED:
            texts["concentrated"] = (
                f"One small part of the data holds {self._concentration:.0%} of the variation, as a spike or a step "
                "would. It dominates the estimate; mask it to measure the rest."
            )
        if self.order == 1 and hurst > _LONG_MEMORY:
            texts["long-memory"] = (
                "At this H first-order increments have long memory, so the error is understated: use order=2."
            )
        others = (Notice(kind, text) for kind, text in texts.items())
        return (*self._notices, *self.kind_notices(), *others, *rounding_warning(float(self._rounding_share)))

    @hook
    def local_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """H between neighbouring scales, and its error, as far as there are data."""
        if self.hurst.ndim:
            raise ValueError("this is a batch of estimates; take one with jax.tree.map(lambda leaf: leaf[i], estimate)")
        values = np.asarray(self.variations, np.float64)
        count = int(np.argmin(np.append(values > 0, False)))
        octaves = 2 * np.diff(np.log(self.scales[:count]))
        errors = np.asarray(self._log_stderr, np.float64)[:count]
        return np.diff(np.log(values[:count])) / octaves, np.hypot(errors[1:], errors[:-1]) / octaves

    @hook
    def kind_notices(self) -> list[Notice]:
        """``"looks-like-noise"`` or ``"looks-like-path"``, if the data seem to be of the other ``kind``."""
        hurst, stderr = float(self.hurst), float(self.stderr)
        if any(notice.kind == "looks-like-stack" for notice in self._notices):
            return []  # which explains it
        # Taken for a path, a noise gives about 0, or a little more if its H is high. Few paths are that rough.
        if self.kind == "path" and hurst < min(0.13 + stderr, 0.3):
            text = (
                "The data look like a noise, not a path, since their increments hardly grow with scale. If they are "
                "the increments of something, use kind='noise'."
            )
            return [Notice("looks-like-noise", text)]
        if self.kind == "noise" and hurst > 1:
            text = "The data look like a path, not a noise, since they wander further with time. Use kind='path'."
            return [Notice("looks-like-path", text)]
        return []

    def __repr__(self) -> str:
        if not is_concrete(self) or self.hurst.ndim:
            return f"HurstEstimate(hurst={describe(self.hurst)}, stderr={describe(self.stderr)})"
        scales = self.used_scales
        head = f"H = {self.hurst:.3f} ± {self.stderr:.2g}, as a {self.kind}, over {scales[0]} to {scales[-1]} steps"
        return "\n".join([head, *(f"Warning: {warning}" for warning in self.warnings)])
