"""Which of a scan's channels to read."""

import re
from collections.abc import Sequence

from jaxfields.numerics.notices import Notice

from ..request import choose, listing

# Channels that an atomic force microscope may record in nanometres, though they are not the surface.
_NOT_HEIGHT = re.compile("amplitude|deflection|error|deformation|indentation|intensity", re.IGNORECASE)


def choose_channel(names: Sequence[str], in_length: Sequence[bool], select: str | None) -> tuple[int, list[Notice]]:
    """The selected channel, or else the first of heights with a notice that lists the others."""
    heights = [index for index, name in enumerate(names) if in_length[index] and not _NOT_HEIGHT.search(name)]
    if select is not None or len(names) == 1 or not heights:
        return choose("channel", names, select), []
    text = f"Channel {heights[0]} was read, of {listing(names)}; select reads another."
    return heights[0], [Notice("channel", text)]
