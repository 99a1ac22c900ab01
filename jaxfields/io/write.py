"""Writing a field as .npy, TIFF or GeoTIFF, 16-bit PNG, an ESRI ASCII grid, or a surface file with units."""

import math
import pathlib
import shutil
import time
from collections.abc import Callable
from typing import BinaryIO, NamedTuple, TypedDict

import numpy as np

from jaxfields.domains import Grid
from jaxfields.io.atomic import Path, atomic_file
from jaxfields.io.extras import require
from jaxfields.io.georeference import Georeference
from jaxfields.io.readers.units import METRES, length_unit
from jaxfields.numerics.notices import Notice, warn

_WHITE = 65535


class Labels(TypedDict):
    """What a file can keep beside the values."""

    unit: str | None
    value_unit: str | None
    georeference: Georeference | None


class _Output(NamedTuple):
    values: np.ndarray
    grid: Grid
    unit: str | None
    value_unit: str | None
    georeference: Georeference | None

    @property
    def number_format(self) -> str:
        """Just enough digits to give each value back exactly."""
        return "%.9g" if self.values.dtype == np.float32 else "%.17g"


def _npy(file: BinaryIO, output: _Output) -> None:
    np.save(file, output.values)


def _tiff(file: BinaryIO, output: _Output) -> None:
    import tifffile

    spacing = output.grid.spacing
    if output.georeference is not None and len(spacing) == 2:
        return _geotiff(file, output, output.georeference.with_spacing(spacing))
    # A resolution is a ratio of 32-bit integers, so an extreme spacing stays in the record beside the file only.
    resolution = (1 / spacing[-1], 1 / spacing[-2]) if 1e-6 < min(spacing) <= max(spacing) < 1e6 else None
    tifffile.imwrite(file, output.values, photometric="minisblack", resolution=resolution, resolutionunit="NONE")


def _geotiff(file: BinaryIO, output: _Output, place: Georeference) -> None:
    import rasterio

    rows, columns = output.values.shape
    # GDAL writes to memory, so it never interprets the user's path; and from_wkt takes no file name or address.
    with rasterio.Env(), rasterio.MemoryFile() as memory:
        try:
            crs = rasterio.CRS.from_wkt(place.crs) if place.crs else None
        except rasterio.errors.CRSError:
            raise ValueError(f"the georeference's crs is not well-known text: {place.crs[:60]!r}") from None
        layout = dict(height=rows, width=columns, count=1, dtype=output.values.dtype, nodata=np.nan)
        with memory.open(driver="GTiff", crs=crs, transform=rasterio.Affine(*place.transform), **layout) as dataset:
            dataset.write(output.values, 1)
            if output.value_unit:
                dataset.units = (output.value_unit,)
        shutil.copyfileobj(memory, file)


def _png(file: BinaryIO, output: _Output) -> dict[str, float]:
    from PIL import Image

    black, white = float(output.values.min()), float(output.values.max())
    levels = np.round((output.values.astype(np.float64) - black) * (_WHITE / (white - black or 1)))
    Image.fromarray(levels.astype(np.uint16)).save(file, "PNG")
    return {"black": black, "white": white}


def _esri(file: BinaryIO, output: _Output) -> None:
    grid = output.grid
    header = f"ncols {grid.shape[1]}\nnrows {grid.shape[0]}\nxllcorner 0\nyllcorner 0\ncellsize {grid.spacing[0]!r}"
    np.savetxt(file, output.values, output.number_format, header=header, comments="")


def _sdf(file: BinaryIO, output: _Output) -> None:
    """ISO 25178-71, as text. Every length in it is in metres."""
    unit = length_unit(output.unit) or "m"
    value_unit = length_unit(output.value_unit) or unit
    if not (output.unit and output.value_unit):
        text = f"An .sdf file must state its units, so the spacing was taken in {unit} and the heights in {value_unit}."
        warn(Notice("assumed-unit", text))
    rows, now = np.atleast_2d(output.values), time.strftime("%d%m%Y%H%M")
    header = {
        "ManufacID": "jaxfields",
        "CreateDate": now,
        "ModDate": now,
        "NumPoints": rows.shape[1],
        "NumProfiles": rows.shape[0],
        "Xscale": output.grid.spacing[-1] * METRES[unit],
        "Yscale": output.grid.spacing[0] * METRES[unit],
        "Zscale": METRES[value_unit],
        "Zresolution": -1,  # unknown
        "Compression": 0,
        "DataType": 7,  # doubles
        "CheckType": 0,
    }
    file.write("".join(["aISO-1.0\n", *(f"{key} = {value}\n" for key, value in header.items()), "*\n"]).encode())
    row_format = " ".join([output.number_format] * rows.shape[1]) + "\n"
    for row in rows:
        file.write((row_format % tuple(row.tolist())).replace("nan", "BAD").encode())
    file.write(b"*\n*\n")


def _gsf(file: BinaryIO, output: _Output) -> None:
    """Gwyddion Simple Field. Its units take no prefix, so lengths go in metres."""
    (rows, columns), (down, across) = output.grid.shape, output.grid.spacing
    (step, unit), (height, value_unit) = _unprefixed(output.unit), _unprefixed(output.value_unit)
    entries = {"XRes": columns, "YRes": rows, "XReal": columns * across * step, "YReal": rows * down * step}
    units = {"XYUnits": unit, "ZUnits": value_unit}
    lines = [f"{key} = {value}\n" for key, value in (entries | units).items() if value]
    header = "".join(["Gwyddion Simple Field 1.0\n", *lines]).encode()
    file.write(header + bytes(4 - len(header) % 4))
    file.write((output.values * height).astype("<f4").tobytes())


def _unprefixed(unit: str | None) -> tuple[float, str]:
    """A factor and a unit. A line break or a NUL in the unit would end its entry in a header."""
    if length := length_unit(unit):
        return METRES[length], "m"
    return 1.0, "".join(character if character.isprintable() else " " for character in unit or "")


class _Writer(NamedTuple):
    write: Callable[[BinaryIO, _Output], dict[str, float] | None]
    ndims: tuple[int, ...]


_WRITERS = {
    ".npy": _Writer(_npy, (1, 2, 3)),
    ".tif": _Writer(_tiff, (2, 3)),
    ".tiff": _Writer(_tiff, (2, 3)),
    ".png": _Writer(_png, (2,)),
    ".asc": _Writer(_esri, (2,)),
    ".sdf": _Writer(_sdf, (1, 2)),
    ".gsf": _Writer(_gsf, (2,)),
}


def check_format(
    path: Path,
    grid: Grid,
    *,
    unit: str | None = None,
    value_unit: str | None = None,
    georeference: Georeference | None = None,
) -> None:
    """Fail now, before any long work, if `write_array` would refuse these arguments."""
    suffix = pathlib.Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(f"{path}: the name must end in one of {', '.join(_WRITERS)}")
    if grid.ndim not in _WRITERS[suffix].ndims:
        raise ValueError(f"{path}: a {suffix} file cannot hold a {grid.ndim}-D field; use .npy")
    if suffix == ".asc" and not math.isclose(*grid.spacing):
        raise ValueError(f"{path}: an ESRI grid has square cells, but the spacing is {grid.spacing}; use .tif")
    if suffix == ".sdf" and (others := [name for name in (unit, value_unit) if name and not length_unit(name)]):
        raise ValueError(f"{path}: an .sdf file holds only lengths, and {others[0]!r} is not one; use .gsf")
    if suffix in (".tif", ".tiff") and georeference is not None and grid.ndim == 2:
        require("Writing a GeoTIFF", "rasterio")


def write_array(
    path: Path,
    values: np.ndarray,
    grid: Grid,
    overwrite: bool,
    *,
    unit: str | None = None,
    value_unit: str | None = None,
    georeference: Georeference | None = None,
) -> dict[str, float]:
    """Write the field, and return what else is needed to recover its values: a PNG's black and white.

    ``unit`` is that of ``grid.spacing``; .sdf and .gsf files keep it and ``value_unit``. With a ``georeference``,
    a 2-D .tif is a GeoTIFF with the same first corner, whose cells measure ``grid.spacing`` on the ground.
    """
    check_format(path, grid, unit=unit, value_unit=value_unit, georeference=georeference)
    writer = _WRITERS[pathlib.Path(path).suffix.lower()]
    with atomic_file(path, overwrite) as file:
        return writer.write(file, _Output(np.asarray(values), grid, unit, value_unit, georeference)) or {}
