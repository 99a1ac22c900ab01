"""Local means of an image's increments round the nodes of a coarse grid, and smooth maps through what they give.

Positions and widths are in pixels. Nodes are given as one array for each axis, and results have them flattened.
"""

from typing import NamedTuple

import numpy as np

from jaxfields.analysis.blocks import sum_blocks
from jaxfields.numerics.differences import stencil

# A window with fewer increments says nothing that its neighbours do not say better.
_FEWEST = 8
# A mean square this far below the image's largest is a flat region, such as a radiograph's background.
_FLAT = 1e-9
# The weight, in full windows, of the overall mean. It takes over only deep in a hole.
_FALLBACK = 1e-3
# It halves a slope that rests on a spread of a third of a width.
_RIDGE = 0.1


class Pooled(NamedTuple):
    logs: np.ndarray  # (nodes, offsets), of half the mean squared third-order increment
    shares: np.ndarray  # (nodes,), of a full window that has data
    varies: np.ndarray  # (nodes,): whether the window has data, and they vary at every offset
    places: np.ndarray  # (2, nodes), the centre of mass of the window's data


def gaussians(nodes: list[np.ndarray], points: list[np.ndarray], widths: np.ndarray) -> list[np.ndarray]:
    return [np.exp(-((np.subtract.outer(a, b) / w) ** 2) / 2) for a, b, w in zip(nodes, points, widths, strict=True)]


def _summed_squares(values: np.ndarray, offset: np.ndarray, sides: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Half the squared third-order increments that are centred in each cell, and their number."""
    a, b, c, d = stencil(values, offset, order=3)
    margins = [(spare // 2, spare - spare // 2) for spare in 3 * np.abs(offset)]
    squares = np.pad((d - a + 3 * (b - c)) ** 2 / 2, margins, constant_values=np.nan)
    known = ~np.isnan(squares)
    return sum_blocks(np.where(known, squares, 0), sides), sum_blocks(known * 1.0, sides)


def pool_squares(values: np.ndarray, offsets: np.ndarray, nodes: list[np.ndarray], widths: np.ndarray) -> Pooled:
    """Gaussian means round each node, of an image with NaN where it is missing."""
    # Cells of half a width are too small to show through the Gaussian, and spare it nearly all its work.
    sides = tuple(np.clip(widths // 2, 1, np.array(values.shape) // 8).astype(int).tolist())
    sums, counts = map(np.array, zip(*(_summed_squares(values, offset, sides) for offset in offsets), strict=True))
    centres = [side * (np.arange(size) + 0.5) - 0.5 for side, size in zip(sides, sums.shape[1:], strict=True)]
    rows, columns = gaussians(nodes, centres, widths)

    def pooled(cells: np.ndarray) -> np.ndarray:
        return (rows @ cells @ columns.T).reshape(len(cells), -1)

    # Every offset gets the same weight in a cell, so a contrast that varies near a hole or an edge cancels in H.
    common = counts.min(axis=0, keepdims=True)
    mass = np.maximum(pooled(common)[0], 1e-300)
    squares = pooled(common * sums / np.maximum(counts, 1)) / mass
    floor = max(_FLAT * squares.max(), 1e-300)
    return Pooled(
        logs=np.log(np.maximum(squares, floor)).T,
        shares=(mass > _FEWEST) * mass / mass.max(),
        varies=(mass > _FEWEST) & (squares > floor).all(axis=0),
        places=pooled(common * np.stack(np.meshgrid(*centres, indexing="ij"))) / mass,
    )


def smooth_linearly(
    values: np.ndarray, weights: np.ndarray, places: np.ndarray, nodes: list[np.ndarray], widths: np.ndarray
) -> np.ndarray:
    """Local linear regression, from values that hold at ``places`` to the nodes. A local mean is biased at edges."""
    rows, columns = gaussians(nodes, nodes, widths)
    targets = np.stack(np.meshgrid(*nodes, indexing="ij")).reshape(2, -1) / widths[:, None]
    places, overall = places / widths[:, None], np.average(values, weights=weights)

    def total(terms: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
        weighted = (weights * terms).reshape(*terms.shape[:-1], len(rows), len(columns))
        return (rows @ weighted @ columns.T).reshape(terms.shape) + _FALLBACK * fallback

    mass = total(np.ones(len(values)), 1)
    place, mean = total(places, targets) / mass, total(values, overall) / mass
    spread = total(places * places[:, None], targets * targets[:, None]) / mass - place * place[:, None]
    cross = total(places * values, targets * overall) / mass - place * mean
    slope = np.linalg.solve(spread.T + _RIDGE * np.eye(2), cross.T[..., None])[..., 0].T
    # A slope is followed for two widths at most, so that it does not run away across a hole.
    return mean + (slope * (targets - place).clip(-2, 2)).sum(axis=0)
