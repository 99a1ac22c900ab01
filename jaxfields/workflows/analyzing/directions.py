"""How data differ with direction: H along the axes and diagonals, the stripes, and the test of isotropy."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfields.analysis.data import Data
from jaxfields.analysis.orientation.tensor import estimate_orientation
from jaxfields.analysis.roughness.hurst import bare_estimate
from jaxfields.models.afbf import PolarModel
from jaxfields.models.summary import anisotropy
from jaxfields.numerics.notices import Notice
from jaxfields.workflows.analyzing.findings import attempt
from jaxfields.workflows.model_selection.lags import DIRECTIONS
from jaxfields.workflows.model_selection.regimes import Estimate

_NAMES: dict[tuple[int, ...], str] = {
    (1, 0): "vertical",
    (0, 1): "horizontal",
    (1, 1): "falling diagonal",
    (1, -1): "rising diagonal",
}


class Stripes(NamedTuple):
    angle: float  # of frequency, in radians from axis 0 toward axis 1
    stripes_degrees: float  # anticlockwise from horizontal, in the picture
    coherency: float

    @property
    def words(self) -> str:
        if not self.coherency >= 0.1:
            return "no clear direction"
        size, slope = abs(self.stripes_degrees), "rising" if self.stripes_degrees > 0 else "falling"
        way = (
            "near-horizontal" if size < 22.5 else "near-vertical" if size > 67.5 else f"diagonal, {slope} to the right"
        )
        strength = "weak" if self.coherency < 0.25 else "clear" if self.coherency < 0.6 else "strong"
        return f"{strength} stripes, {way}"


def direction_name(direction: tuple[int, ...]) -> str:
    return _NAMES.get(direction) or f"axis {direction.index(1)}"


def hurst_by_direction(
    data: Data[np.ndarray], scales: Sequence[int], warnings: list[Notice]
) -> dict[tuple[int, ...], Estimate]:
    found = {}
    for way in DIRECTIONS[len(data.shape)] if len(data.shape) > 1 else ():
        if estimate := attempt(warnings, f"H along {way}", functools.partial(bare_estimate, data, way, scales=scales)):
            found[way] = Estimate(float(estimate.hurst), float(estimate.stderr))
    return found


def stripes_of_image(data: Data[np.ndarray]) -> Stripes:
    found = estimate_orientation(data)
    # With axis 0 drawn downward, stripes across frequency θ rise at θ from the horizontal.
    return Stripes(float(found.angle), math.degrees(found.angle), float(found.coherency))


class PrincipalAxes(NamedTuple):
    """A volume's principal directions of frequency, from the one with the most power to the one with the least."""

    directions: tuple[tuple[float, ...], ...]  # unit vectors along the array's axes
    shares: tuple[float, ...]  # of the power; each is a third if the volume is isotropic

    @property
    def words(self) -> str:
        most, middle, least = self.shares
        if most < 1.2 * least:
            return "no clear direction"
        layered = most - middle > middle - least
        vector = ", ".join(f"{part:.2f}" for part in self.directions[0 if layered else 2])
        return f"{'layers across' if layered else 'fibres along'} ({vector})"


def axes_of_volume(tensor: np.ndarray) -> PrincipalAxes:
    shares, vectors = np.linalg.eigh(tensor)
    vectors = vectors.T * np.sign(vectors[np.abs(vectors).argmax(0), range(3)])[:, None]
    return PrincipalAxes(tuple(map(tuple, vectors[::-1].tolist())), tuple(shares[::-1].tolist()))


def stripes_of_model(model: PolarModel, length: float) -> Stripes:
    found = anisotropy(model, length)
    angle = float(found.strongest_angle)
    # Scattered points are pictured with x across and y up, so stripes are a quarter turn from the frequency.
    return Stripes(angle, math.degrees(angle) % 180 - 90, float(found.coherency))
