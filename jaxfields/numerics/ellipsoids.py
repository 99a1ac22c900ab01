"""Longitudes and latitudes as lengths on the ground."""

import re
from typing import NamedTuple

import numpy as np

# The names and the units that mark a coordinate as one in degrees.
EAST = re.compile(r"degrees?_?e(ast)?|lon(gitude)?", re.IGNORECASE)
NORTH = re.compile(r"degrees?_?n(orth)?|lat(itude)?", re.IGNORECASE)


class Body(NamedTuple):
    """An ellipsoid, by its radii in metres."""

    radius: float
    polar_radius: float

    def positions(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """The points (..., 3) on it at these angles, in degrees. Their differences hold at poles and date lines."""
        east, north = np.radians(longitude), np.radians(latitude)
        squash = (self.polar_radius / self.radius) ** 2
        normal = self.radius / np.sqrt(1 - (1 - squash) * np.sin(north) ** 2)
        ring = normal * np.cos(north)
        return np.stack([ring * np.cos(east), ring * np.sin(east), normal * squash * np.sin(north)], axis=-1)


EARTH = Body(6_378_137.0, 6_356_752.314_245)  # WGS 84


def metres_per_degree(latitude: float) -> tuple[float, float]:
    """The lengths on the Earth of a degree northward and of a degree eastward."""
    half = 5e-4  # degrees: short enough for a chord to be an arc, and long enough to lose no digits
    ends = EARTH.positions(np.array([[0, 0], [-half, half]]), latitude + np.array([[-half, half], [0, 0]]))
    north, east = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=-1) / (2 * half)
    return float(north), float(east)
