"""Saving the commands' figures."""

import pathlib
from typing import TYPE_CHECKING

from jaxfields.io.atomic import atomic_file, check_writable
from jaxfields.numerics.notices import ignoring

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "pdf", "svg")


def check_figure(path: pathlib.Path, overwrite: bool) -> None:
    if path.suffix.lower()[1:] not in _FORMATS:
        raise ValueError(f"{path}: a figure's name must end in .png, .pdf or .svg")
    check_writable(path, overwrite)


def save_figure(path: pathlib.Path, figure: "Figure", overwrite: bool) -> None:
    # `with_fonts` has named any character that no font has.
    with atomic_file(path, overwrite) as file, ignoring(message="Glyph"):
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=100)
