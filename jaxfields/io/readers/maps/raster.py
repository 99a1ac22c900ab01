"""Rasters through rasterio, which is shown only the file itself and a few kinds of file beside it."""

import math
import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from jaxfields.io.extras import MAPS, install_command, installed
from jaxfields.io.georeference import Georeference
from jaxfields.numerics.notices import ignoring

from ..images.colour import LOSSY_NOTICE
from ..integrity import check_picture_ends, damaged
from ..measurement import UNSCALED, Floats, Measurement, Scale, as_floats, is_nodata, on_grid
from ..request import ReadRequest, Unreadable, check_size, choose
from ..units import tidy_unit
from . import ground

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# GDAL joins a name that it finds in a file to the file's folder, and each leading ".." climbs one level. So the folder
# that it sees lies deeper than any name that is let through can climb.
_FOLDER = "/".join(["folder"] * 4)
_CLIMBING = re.compile(rb"(\.\.[/\\]){4}")


def read_raster(request: ReadRequest, driver: str) -> Measurement:
    with _opened(request, driver) as dataset:
        _check_length(dataset, request)
        band = choose("band", [name or "" for name in dataset.descriptions], request.select)
        is_lossy = (dataset.get_tag_item("COMPRESSION_REVERSIBILITY", "IMAGE_STRUCTURE") or "").startswith("LOSSY")
        return on_grid(*_band(dataset, band, request), notices=[LOSSY_NOTICE] if is_lossy else [])


def _check_length(dataset: "DatasetReader", request: ReadRequest) -> None:
    """GDAL gives zeros for what lies past the end of some raw files, and takes what it can from a JPEG 2000."""
    if dataset.driver == "JP2OpenJPEG":
        check_picture_ends(request.path.read_bytes(), "JPEG 2000")
    header = dataset.tags(ns="ENVI")
    if dataset.driver == "ENVI" and header.get("file_compression", "0") == "0":
        size = dataset.count * math.prod(dataset.shape) * np.dtype(dataset.dtypes[0]).itemsize
        if request.path.stat().st_size < int(header.get("header_offset", 0)) + size:
            raise damaged("ENVI", "it ends before its pixels do")


def read_srtm(request: ReadRequest) -> Measurement:
    if not re.match(r"[NS]\d\d[EW]\d{3}", request.path.name, re.IGNORECASE):
        raise Unreadable("ambiguous-file", "an SRTM tile is placed only by its name, which must start like N45E006")
    return read_raster(request, "SRTMHGT")


def read_band(request: ReadRequest, driver: str, band: int, scaling: tuple[float, float]) -> tuple[Floats, Scale]:
    """`scaling`, a factor and an offset, is used if GDAL finds none: it passes over tags that are loosely written."""
    with _opened(request, driver) as dataset:
        return _band(dataset, band, request, scaling)


def scale_of_picture(request: ReadRequest, driver: str, shape: tuple[int, ...]) -> Scale | None:
    """A PNG or JPEG is put on a map by a world file, or by the .aux.xml file that GDAL writes beside it."""
    sidecar = request.beside(f"{request.path.suffix}.aux.xml")
    if sidecar and installed(*MAPS):
        stated = read_scale(request, driver)
        return None if stated == UNSCALED else stated
    if (scale := ground.from_world_file(request, shape)) or not sidecar:
        return scale
    return Scale().noting("unused-header", f"{sidecar.name} may state a spacing; {install_command('rasterio')}.")


def read_scale(request: ReadRequest, driver: str) -> Scale:
    with _opened(request, driver) as dataset:
        return _scale(dataset, request)


def _band(
    dataset: "DatasetReader", band: int, request: ReadRequest, scaling: tuple[float, float] = (1, 0)
) -> tuple[Floats, Scale]:
    check_size(dataset.shape)
    stored = dataset.read(band + 1, masked=True)
    values = as_floats(stored.data)
    # GDAL applies a mask or the nodata value, but not both; and only a nodata value that is written in full.
    if (nodata := dataset.nodatavals[band]) is not None:
        values[is_nodata(values, nodata)] = np.nan
    values[np.ma.getmaskarray(stored)] = np.nan
    found = (dataset.scales[band], dataset.offsets[band])
    factor, offset = scaling if found == (1, 0) else found
    values *= factor
    values += offset
    scale = _scale(dataset, request)
    return values, scale._replace(value_unit=tidy_unit(dataset.units[band]) or scale.value_unit)


def _scale(dataset: "DatasetReader", request: ReadRequest) -> Scale:
    if not dataset.transform.is_identity:
        wkt = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else ground.projection_beside(request)
        scale = ground.from_wkt(dataset.transform[:6], dataset.shape, wkt)
        if wkt or scale.spacing is None:
            return scale
        down, across = scale.spacing  # A site's own grid has no reference system, but it has a place.
        return scale._replace(georeference=Georeference("", dataset.transform[:6], (down, across)))
    if dataset.gcps[0]:
        return Scale().noting("unused-header", "Control points, which give no single spacing, place it on the map.")
    return ground.from_world_file(request, dataset.shape) or UNSCALED


@contextmanager
def _opened(request: ReadRequest, driver: str) -> Iterator["DatasetReader"]:
    import rasterio
    from rasterio.abc import FileContainer
    from rasterio.errors import NotGeoreferencedWarning

    files = _visible_files(request)
    if driver == "HFA":  # It may name a spill file, a file of overviews and a file that it depends on.
        with request.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if _CLIMBING.search(content):
                raise Unreadable(
                    "unsupported-file", "it links to a file in another folder, and links are never followed"
                )

    class Folder(FileContainer):
        """All that GDAL can see. It never gets the user's path, which it might take for an address."""

        def open(self, path: str, mode: str = "r", **options: object) -> IO[bytes]:
            return self._find(path).open("rb")

        def isfile(self, path: str) -> bool:
            return Path(path).name in files

        def isdir(self, path: str) -> bool:
            return Path(path).name == "folder"

        def ls(self, path: str) -> list[str]:
            return list(files)

        def mtime(self, path: str) -> int:
            return 0

        def size(self, path: str) -> int:
            return self._find(path).stat().st_size if self.isfile(path) else 0

        def rm(self, path: str) -> None:
            raise PermissionError(path)

        def _find(self, path: str) -> Path:
            if not self.isfile(path):
                raise FileNotFoundError(path)
            return files[Path(path).name]

    with (
        ignoring(NotGeoreferencedWarning),
        # The first is for the unit of the heights.
        rasterio.Env(GTIFF_REPORT_COMPD_CS=True, DTED_VERIFY_CHECKSUM=True),
        rasterio.open(f"{_FOLDER}/{next(iter(files))}", driver=driver, opener=Folder()) as dataset,
    ):
        # GDAL would open that name, wherever it points, as soon as it is asked for a mask.
        if any(key.upper() == "OVERVIEW_FILE" for key in dataset.tags(ns="OVERVIEWS")):
            raise Unreadable(
                "unsupported-file", "its metadata links to another file for overviews, and links are never followed"
            )
        yield dataset


def _visible_files(request: ReadRequest) -> dict[str, Path]:
    """The raster, then its sidecars, by the names under which GDAL looks for them."""
    stem = "".join(filter(str.isalnum, request.path.stem)) or "map"  # An SRTM tile's name is its place.
    suffix = request.path.suffix
    files = {f"{stem}.{''.join(filter(str.isalnum, suffix)) or 'tif'}": request.path}
    for ending in (".aux.xml", ".msk"):
        if sidecar := request.beside(suffix + ending):
            with sidecar.open("rb") as file:  # GDAL opens a mask with any driver, those that follow links included.
                if ending != ".msk" or file.read(4) in _TIFF_SIGNATURES:
                    files[next(iter(files)) + ending] = sidecar
    headers = {ending: request.beside(ending, suffix + ending) for ending in (".hdr", ".prj", ".sgrd", ".ige")}
    return files | {stem + ending: found for ending, found in headers.items() if found}
