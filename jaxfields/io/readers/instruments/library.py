"""Instruments' own formats, through SurfaceTopography."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxfields.io.extras import require
from jaxfields.numerics.notices import Notice, ignoring

from ..arrays.containers import datasets_in, open_hdf5
from ..compressed import check_archive
from ..measurement import Measurement, Scale, as_floats, on_grid
from ..request import ReadRequest, Unreadable, brief, check_bytes, check_size
from ..streams import check_mountains, check_zon
from ..tables.from_table import as_series
from ..tables.table import Column, Table
from ..units import tidy_unit
from .channels import choose_channel

if TYPE_CHECKING:
    from SurfaceTopography.IO.Reader import ChannelInfo
    from tifffile import TiffPage

_JPK_GRID_TAGS = (0x8042, 0x8043)


def maker_of_tiff(pages: Sequence["TiffPage"]) -> tuple[str, str] | None:
    """The name and the library's code of an instrument's format, if this TIFF's picture is only its preview."""
    if all(tag in pages[0].tags for tag in _JPK_GRID_TAGS):
        return "JPK", "jpk"
    return ("Olympus LEXT", "lext") if any("TiffTagDescData" in page.description for page in pages) else None


def read_embedded(request: ReadRequest, name: str, code: str) -> Measurement:
    """An instrument's file that was first taken for the general format that it is built on."""
    require(f"{request.path.name} is in the {name} format, which", "SurfaceTopography")
    try:
        return read_scan(request, code)
    except (Unreadable, MemoryError):
        raise
    except Exception as error:  # The general format is sound, so this is no sign of damage.
        raise Unreadable("unsupported-file", f"it could not be read in the {name} format ({brief(error)})") from error


def _check_datx(path: Path) -> None:
    with open_hdf5(path) as container:
        check_size([max((dataset.size for dataset in datasets_in(container).values()), default=0)])


_SIZE_CHECKS = {"datx": _check_datx, "mnt": check_mountains, "zon": check_zon}


def read_scan(request: ReadRequest, code: str) -> Measurement:
    from SurfaceTopography import open_topography

    # Some of the library's readers load the whole file as they open it.
    check_bytes(request.path.stat().st_size)
    check_archive(request.path)
    if code in _SIZE_CHECKS:
        _SIZE_CHECKS[code](request.path)
    # The library is handed an open file and the format, so it neither interprets a path nor guesses.
    with ignoring(), request.path.open("rb") as file:
        channels = open_topography(file, format=code).channels
        if not channels:
            raise Unreadable("no-values", "it holds no channel of heights")
        names, heights = [channel.name for channel in channels], list(map(_is_height, channels))
        index, notices = choose_channel(names, heights, request.select)
        return _read_channel(channels[index], notices)


def _is_height(channel: "ChannelInfo") -> bool:
    """A Bruker channel that is no length has a pair of units, and may be listed as heights all the same."""
    return channel.is_height_channel and not isinstance(channel.unit, tuple)


def _read_channel(channel: "ChannelInfo", notices: list[Notice]) -> Measurement:
    check_size(channel.nb_grid_pts or ())
    is_sized = channel.physical_sizes is not None or not channel.is_uniform
    scan = channel.topography(physical_sizes=None if is_sized else channel.nb_grid_pts)
    values = as_floats(np.ma.filled(np.ma.asarray(scan.heights(), np.float64), np.nan))
    if isinstance(scan.unit, tuple):
        unit, value_unit = tidy_unit(scan.unit[0]), None
        text = f"Channel {channel.name!r} is in the instrument's counts; its scale was not applied."
        notices = [*notices, Notice("unused-header", text)]
    else:  # Heights come in the unit of the spacing, whichever unit the file stored them in.
        unit = tidy_unit(scan.unit)
        value_unit = unit if channel.is_height_channel else tidy_unit(channel.data_unit)
    if not scan.is_uniform:
        columns = (Column("x", "x", unit), Column(channel.name, "z", value_unit))
        return as_series(Table(np.c_[scan.positions(), values], columns, notices=tuple(notices)), 0, 1)
    scale = Scale(np.ravel(scan.pixel_size)[::-1].tolist(), unit) if is_sized else Scale()
    return on_grid(values.T, scale, value_unit=value_unit, notices=notices)  # The library's axes are (x, y).
