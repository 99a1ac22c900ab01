"""A damaged file is refused or read right, as far as its format can tell, and no file leads to another."""

import gzip

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import rasterio
import scipy
import tifffile
import xarray
from PIL import Image
from pydicom import uid
from pydicom.encaps import encapsulate

import jaxfields as jf
from tests.io.test_read_medical import save

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

WORDS = (np.random.default_rng(0).normal(size=(121, 121)).cumsum(0) * 20 + 1000).astype("u2")
BYTES = (WORDS // 8).astype("u1")


def raster(driver, values=WORDS, **options):
    def write(path):
        layout = dict(width=121, height=121, count=1, dtype=values.dtype, crs="EPSG:4326")
        place = rasterio.Affine(1 / 120, 0, 6 - 1 / 240, 0, -1 / 120, 46 + 1 / 240)
        with rasterio.open(path, "w", driver=driver, transform=place, **layout, **options) as dataset:
            dataset.write(values, 1)

    return write


def hdf5(**options):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("z", data=WORDS, **options)

    return write


def dicom(syntax, encoded):
    return lambda path: save(path, WORDS, syntax, PixelData=encapsulate([bytes(encoded)]))


# Formats with a checksum over their values.
CHECKED = {
    "grey.png": lambda path: Image.fromarray(BYTES).save(path),
    "deep.png": lambda path: path.write_bytes(imagecodecs.png_encode(np.dstack([WORDS] * 3))),
    "deflate.tif": lambda path: tifffile.imwrite(path, WORDS, compression="zlib"),
    "deflate-map.tif": raster("GTiff", compress="deflate", tiled=True, blockxsize=64, blockysize=64),
    "plain.npz": lambda path: np.savez(path, z=WORDS),
    "packed.npz": lambda path: np.savez_compressed(path, z=WORDS),
    "packed.mat": lambda path: scipy.io.savemat(path, {"z": WORDS}, do_compression=True),
    "summed.h5": hdf5(fletcher32=True),
    "packed.h5": hdf5(compression="gzip"),
    "text.csv.gz": lambda path: path.write_bytes(gzip.compress("\n".join(map(str, WORDS.ravel())).encode())),
    "tile.dt0": raster("DTED", WORDS.astype("i2")),
}
# Formats with a mark at the end of their values.
MARKED = {
    "photo.jpg": lambda path: Image.fromarray(BYTES).save(path, quality=95),
    "jpeg.tif": lambda path: tifffile.imwrite(path, BYTES, compression="jpeg"),
    "map.jp2": raster("JP2OpenJPEG", reversible=True, quality=100),
    "lossless.dcm": dicom(uid.JPEGLosslessSV1, imagecodecs.jpeg8_encode(WORDS, lossless=True, bitspersample=16)),
    "wavelet.dcm": dicom(uid.JPEG2000Lossless, imagecodecs.jpeg2k_encode(WORDS, codecformat="j2k")),
    "ls.dcm": dicom(uid.JPEGLSLossless, imagecodecs.jpegls_encode(WORDS)),
    "deflated.dcm": lambda path: save(path, WORDS, uid.DeflatedExplicitVRLittleEndian),
    "lzw.tif": lambda path: tifffile.imwrite(path, WORDS, compression="lzw"),
}
# Formats that state only a length.
SIZED = {
    "plain.npy": lambda path: np.save(path, WORDS),
    "plain.tif": lambda path: tifffile.imwrite(path, WORDS),
    "plain.mat": lambda path: scipy.io.savemat(path, {"z": WORDS}),
    "plain.dcm": lambda path: save(path, WORDS),
    "plain.h5": hdf5(),
    "plain.nii": lambda path: nibabel.save(nibabel.Nifti1Image(WORDS, np.eye(4)), path),
    "classic.nc": lambda path: xarray.Dataset({"z": (("y", "x"), WORDS.astype("i2"))}).to_netcdf(path, engine="scipy"),
    "envi.dat": raster("ENVI"),
    "esri.bil": raster("EHdr"),
    "saga.sdat": raster("SAGA"),
    "erdas.img": raster("HFA"),
    "surfer6.grd": raster("GSBG", WORDS.astype("f4")),
    "surfer7.grd": raster("GS7BG", WORDS.astype("f4")),
}


@pytest.mark.parametrize("name", CHECKED | MARKED | SIZED)
def test_no_damage_that_a_format_can_show_gives_other_values(tmp_path, name):
    path = tmp_path / name
    (CHECKED | MARKED | SIZED)[name](path)
    whole, truth = path.read_bytes(), jf.read(path).values
    places = [int(share * len(whole)) for share in (0.35, 0.5, 0.7, 0.9, 0.99)]
    cases = {f"cut at {at}": whole[:at] for at in places}
    if name not in SIZED:
        cases |= {f"zeros from {at}": whole[:at].ljust(len(whole), b"\0") for at in places}
    if name in CHECKED:
        cases |= {f"bit at {at}": whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in places}
    misread = []
    for case, content in cases.items():
        path.write_bytes(content)
        try:
            values = jf.read(path).values
        except ValueError:
            continue
        misread += [] if np.array_equal(values, truth) else [case]
    assert misread == []


def test_an_erdas_file_opens_its_own_spill_file_and_no_other(tmp_path):
    name = "x" * 200
    raster("HFA", use_spill=True)(tmp_path / f"{name}.img")
    np.testing.assert_array_equal(jf.read(tmp_path / f"{name}.img").values, WORDS)
    elsewhere = (tmp_path / f"{name}.ige").rename(tmp_path / "other.ige")
    content = (tmp_path / f"{name}.img").read_bytes()
    links = [str(elsewhere), *(step * count + str(elsewhere)[1:] for step in ("../", "..\\") for count in range(8))]
    for link in [*links, *(f"./{link}" for link in links), elsewhere.name]:
        (tmp_path / "map.img").write_bytes(content.replace(f"{name}.ige".encode(), link.encode().ljust(204, b"\0")))
        with pytest.raises(ValueError, match=r"never followed|external data file"):
            jf.read(tmp_path / "map.img")
