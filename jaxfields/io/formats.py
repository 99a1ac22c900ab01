"""The table of formats: how each is recognised, what it needs, and who reads it."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from .extras import MAPS
from .readers.arrays import hdf5, netcdf, saved
from .readers.compressed import member_names
from .readers.images import pictures, tiff
from .readers.instruments import gsf, library
from .readers.maps import raster
from .readers.measurement import Measurement
from .readers.medical import dicom, nifti
from .readers.request import ReadRequest
from .readers.tables import meshes, spreadsheets
from .readers.text.decoding import is_text

_ZIP = rb"PK\x03\x04.\0"
_TIFF = rb"II[*+]\0|MM\0[*+]"
_HDF5 = rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n"  # A block of the writer's own may come first.
_OLE = rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_CALAMINE, _PYDICOM = ("python_calamine",), ("pydicom",)


class Format(NamedTuple):
    """A format other than plain text.

    Attributes:
        name: As messages call it.
        suffixes: Separated by spaces. They count only where the signature cannot tell.
        signature: A pattern for the first bytes; empty if the format has none.
        reader: None for a format that is only named, so that it is not mistaken for another.
        needs: The optional libraries, whose extras are listed in `jaxfields.io.extras`.
        member: In a zip archive, a pattern for the name of a member that marks the format.
        header: For raw values, how the .hdr file beside them starts. Without it, the suffixes do not count.
        columns: Whether it may hold a table, to which a layout applies.
        fully_known: Whether its decoder knows the whole format, so that a failure means damage.
    """

    name: str
    suffixes: str
    signature: bytes
    reader: Callable[[ReadRequest], Measurement] | None = None
    needs: tuple[str, ...] = ()
    member: str = ""
    header: bytes = b""
    columns: bool = False
    fully_known: bool = False

    @property
    def a_file(self) -> str:
        """With its article, which goes by the sound of the name: an HDF5 file, but a NIfTI file."""
        is_vowel = re.match("[AEIO]|HDF|STL|SRTM|FRT|NT-|X3P", self.name)
        return f"{'an' if is_vowel else 'a'} {self.name} file"


def _map(name: str, suffixes: str, signature: bytes, driver: str) -> Format:
    return Format(name, suffixes, signature, partial(raster.read_raster, driver=driver), MAPS)


def _instrument(name: str, suffixes: str, signature: bytes, code: str, member: str = "") -> Format:
    return Format(name, suffixes, signature, partial(library.read_scan, code=code), ("SurfaceTopography",), member)


def _table(name: str, suffixes: str, signature: bytes, member: str = "") -> Format:
    return Format(name, suffixes, signature, spreadsheets.read_workbook, _CALAMINE, member, columns=True)


ZIP = Format("zip", ".zip", _ZIP)
DICOM = Format("DICOM", ".dcm .dicom .ima", rb".{128}DICM", dicom.read_dicom, _PYDICOM, fully_known=True)
_MATLAB = Format("MATLAB", ".mat", rb"MATLAB (5\.0|7\.3)", saved.read_mat, columns=True, fully_known=True)

# The first match wins. Of formats that share a signature, the first is the one to fall back on.
FORMATS = (
    DICOM,  # Its 128-byte preamble may hold a TIFF header.
    DICOM._replace(suffixes=".dcm .dicom", signature=b""),  # Old files have no preamble.
    Format("NIfTI", ".nii", rb".{344}n\+1\0|.{4}n\+2\0", nifti.read_nifti, ("nibabel",), fully_known=True),
    Format("PNG", ".png", rb"\x89PNG", pictures.read_png, fully_known=True),
    Format("JPEG", ".jpg .jpeg", rb"\xff\xd8\xff", pictures.read_jpeg, fully_known=True),
    Format("TIFF", ".tif .tiff", _TIFF, tiff.read_tiff, fully_known=True),
    # Arrays and tables
    ZIP,
    Format("NumPy .npy", ".npy", rb"\x93NUMPY", saved.read_npy, columns=True, fully_known=True),
    Format("NumPy .npz", ".npz", _ZIP, saved.read_npz, member=r".*\.npy", columns=True, fully_known=True),
    _MATLAB,
    _MATLAB._replace(signature=b""),  # version 4
    Format("HDF5", ".h5 .hdf5", _HDF5, hdf5.read_hdf5, ("h5py",), columns=True),
    Format("NetCDF-4", ".nc .nc4 .grd", _HDF5, hdf5.read_hdf5, ("h5py",), columns=True),
    Format("NetCDF", ".nc", rb"CDF[\x01\x02]", netcdf.read_classic, ("xarray",), columns=True),
    _table("Excel", ".xlsx .xlsm", _ZIP, r"xl/workbook\.xml"),
    _table("OpenDocument", ".ods", _ZIP, r"content\.xml"),
    Format("Microsoft compound", "", _OLE),
    _table("Excel 97", ".xls", _OLE),
    Format("STL", "", rb"\s*(?i:solid[^\r\n]*\s+facet\s)", meshes.read_stl),
    Format("STL", ".stl", b"", meshes.read_stl),
    Format("PLY", ".ply", rb"ply\s+format ", meshes.read_ply),
    Format("Wavefront OBJ", ".obj", b"", meshes.read_obj),
    # Maps. Only drivers that read their own file are named: none that can follow a link, as VRT does.
    _map("Surfer 6 grid", "", rb"DSBB", "GSBG"),
    _map("Surfer 7 grid", "", rb"DSRB", "GS7BG"),
    _map("Erdas Imagine", "", rb"EHFA_HEADER_TAG", "HFA"),
    _map("DTED", ".dt0 .dt1 .dt2", rb"UHL1", "DTED"),
    Format("SRTM", ".hgt", b"", raster.read_srtm, MAPS),
    _map("ENVI", ".bil .bip .bsq .dat .img .raw", b"", "ENVI")._replace(header=b"ENVI"),
    _map("ESRI binary grid", ".bil .flt", b"", "EHdr"),
    _map("SAGA", ".sdat", b"", "SAGA"),
    _map("JPEG 2000", ".jp2", rb"\0\0\0\x0cjP  ", "JP2OpenJPEG"),
    _map("USGS DEM", "", rb"[^\r\n]{150} {5}1 {5}[0-3][ \d-]{6} +-?\d*\.\d", "USGSDEM"),
    _map("ZMap", "", rb"(![^\n]*\n)*@[^\n,]*, *GRID *,", "ZMap"),
    # Instruments. Those that hide in a TIFF, a workbook or a NetCDF file are found by the reader of that format.
    Format("Gwyddion simple field", ".gsf", rb"Gwyddion Simple Field 1\.0\n", gsf.read_gsf),
    _instrument("Alicona", ".al3d", rb"AliconaImaging\0", "al3d"),
    _instrument("BCR-STM", ".bcr .bcrf", rb"fileformat = bcr|f\0i\0l\0e\0f\0o\0r\0m\0a\0t\0 \0=\0 \0b\0", "bcr"),
    _instrument("Bruker Dektak", ".opdx", rb"VCA DATA\x01", "opdx"),
    _instrument("Bruker Nanoscope", ".spm .di", rb"(?i:\\\*(EC )?File list)", "di"),
    _instrument("Digital Surf", ".sur", rb"DIGITAL SURF|DSCOMPRESSED", "sur"),
    _instrument("Digital Surf Mountains", ".mnt", _OLE, "mnt"),
    _instrument("FRT MicroProf", ".frt", rb"FRTM_GLIDERV", "frt"),
    _instrument("Gwyddion", ".gwy", rb"GWYP", "gwy"),
    _instrument("Igor binary wave", ".ibw", b"", "ibw"),
    _instrument("ISO 25178-71 binary", ".sdf", rb"bISO-", "sdf"),
    _instrument("Keyence VK", ".vk3 .vk4 .vk6 .vk7", rb"VK[34]_.{0,8}\0|VK[67].{0,8}\0", "vk"),
    _instrument("Keyence ZON", ".zon", rb"KPK[01]", "zon"),
    _instrument("KLA Zeta", ".zmg", rb"Zeta-Instruments", "zmg"),
    _instrument("Mahr MarWin", ".qep", _ZIP, "qep", r"Kontur1\.prf"),
    _instrument("Molecular Imaging", ".mi", rb"fileType ", "mi"),
    _instrument("Nanosurf", ".nid .ezd", rb"\[DataSet\]\r\n", "ezd"),
    _instrument("NT-MDT", ".mdt", rb"\x01\xb0\x93\xff", "mdt"),
    _instrument("Olympus OIR", ".oir", rb"OLYMPUSRAWFORMAT", "oir"),
    _instrument("Olympus packed OIR", ".poir", _ZIP, "poir", r".*\.oir"),
    _instrument("OmniSurf3D", ".os3d", rb"OmniSurf3D", "os3d"),
    _instrument("Sensofar PLU", ".plu .apx", b"", "plu"),
    _instrument("Sensofar PLUX", ".plux", _ZIP, "plux", r"index\.xml"),
    _instrument("SIOS NMM", "", _ZIP, "nmm", r".*\.dsc"),
    _instrument("TrueMap", ".tmd", rb"Binary TrueMap Data File", "tmd"),
    _instrument("WSxM", ".stp .top", rb"WSxM file copyright[^\n]*\nSxM ", "wsxm"),
    _instrument("Wyko OPD", ".opd", rb"..Directory\0", "opd"),
    _instrument("X3P", ".x3p", _ZIP, "x3p", r"main\.xml"),
    _instrument("Zygo DATX", ".datx", _HDF5, "datx"),
    _instrument("Zygo MetroPro", "", rb"\x88\x1b\x03[\x6f-\x71]", "metropro"),
    # Named, and not read
    Format("NanoFocus NMS", ".nms", b""),
    Format("LAS point cloud", "", rb"LASF"),
    Format("GDAL virtual raster", "", rb"\s*(<\?xml[^>]*>\s*)?<VRTDataset"),
    Format("NetCDF CDF-5", "", rb"CDF\x05"),
    Format("GeoPackage or SQLite", "", rb"SQLite format 3"),
    Format("GRIB", "", rb"GRIB...[\x01\x02]"),
    Format("ISIS or PDS planetary", "", rb"Object = IsisCube|PDS_VERSION_ID"),
    Format("HDF4", "", rb"\x0e\x03\x13\x01"),
    Format("NIfTI or Analyze pair", "", rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}(ni1\0|\0{4})"),
    Format("NIfTI or Analyze pair", ".img", b"", header=b"\x5c\x01\0\0"),
    Format("Netpbm", ".pbm .pgm .ppm .pnm", b""),
    Format("BMP", "", rb"BM.{4}\0{4}"),
    Format("PDF", "", rb"%PDF"),
)


def recognise(path: Path, head: bytes) -> Format | None:
    """The format of the file that starts with these bytes. The content outranks the suffix, as files get renamed."""
    signed = [entry for entry in FORMATS if entry.signature and re.match(entry.signature, head, re.DOTALL)]
    if not signed:
        if path.suffix.lower() == ".mat" and is_text(head):  # as Octave saves by default, and MATLAB on request
            return None
        return next((entry for entry in claimed_by(path) if not entry.signature), None)
    alike = [entry for entry in signed if entry.signature == signed[0].signature]
    marked = []
    if alike[0] is ZIP:
        if not (names := member_names(path)):  # Its directory comes last, and is the first thing to be lost.
            return ZIP
        marked = [entry for entry in alike if entry.member and any(map(re.compile(entry.member).fullmatch, names))]
    named = [entry for entry in claimed_by(path) if entry in (marked or alike)]
    return (named or marked or alike)[0]


def claimed_by(path: Path) -> list[Format]:
    """The formats that go by the file's suffix."""
    named = (entry for entry in FORMATS if path.suffix.lower() in entry.suffixes.split())
    return [entry for entry in named if not entry.header or _has_header(path, entry.header)]


def _has_header(path: Path, start: bytes) -> bool:
    if not (header := ReadRequest(path).beside(".hdr", f"{path.suffix}.hdr")):
        return False
    with header.open("rb") as file:
        return file.read(len(start)) == start
