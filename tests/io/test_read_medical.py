"""DICOM's spacings, folders of slices, and NIfTI."""

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from pydicom.encaps import encapsulate

from jaxfields.io.read import read
from jaxfields.io.readers import request

VOLUME = np.random.default_rng(0).integers(-999, 999, (5, 6, 8), dtype=np.int16)


def save(path, pixels=VOLUME[0], syntax=None, **attributes):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = uid.CTImageStorage
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    dataset.update(attributes)
    dataset.file_meta.TransferSyntaxUID = syntax or uid.ExplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)
    return path


def region(right, step, spatial_format=1):
    item = pydicom.Dataset()
    item.update(dict(RegionSpatialFormat=spatial_format, PhysicalUnitsXDirection=3, PhysicalUnitsYDirection=3))
    item.update(dict(RegionLocationMaxX1=right, RegionLocationMaxY1=5, PhysicalDeltaX=step, PhysicalDeltaY=2 * step))
    return item


@pytest.mark.parametrize(
    ("attributes", "spacing", "unit", "notices"),
    [
        (dict(PixelAspectRatio=[4, 2]), (2, 1), None, 1),
        (dict(PixelAspectRatio=[1, 1]), (1, 1), None, 0),
        (dict(NominalScannedPixelSpacing=[0.05, 0.1]), (0.05, 0.1), "mm", 1),
        (dict(PixelSpacing=[0, 0], ImagePlanePixelSpacing=[0.4, 0.3]), (0.4, 0.3), "mm", 1),
        (dict(SequenceOfUltrasoundRegions=[region(7, 0.01)]), (0.2, 0.1), "mm", 0),
        (dict(SequenceOfUltrasoundRegions=[region(7, 9, 2), region(1, 5), region(4, 0.01)]), (0.2, 0.1), "mm", 1),
    ],
)
def test_other_spacing_tags(tmp_path, attributes, spacing, unit, notices):
    image = read(save(tmp_path / "a.dcm", **attributes))
    assert (image.spacing, image.unit, len(image.notices)) == (pytest.approx(spacing), unit, notices)


HTJ2K = getattr(imagecodecs, "htj2k_encode", None)
needs_htj2k = pytest.mark.skipif(HTJ2K is None, reason="this imagecodecs cannot write the test's file")


@needs_htj2k
def test_high_throughput_jpeg_2000(tmp_path):
    encoded = encapsulate([bytes(HTJ2K(VOLUME[0], reversible=True))])
    assert_array_equal(read(save(tmp_path / "a.dcm", syntax=uid.HTJ2KLossless, PixelData=encoded)).values, VOLUME[0])


def test_sound_files_that_cannot_be_read_are_not_called_damaged(tmp_path):
    save(tmp_path / "film.dcm", syntax=uid.MPEG2MPML, PixelData=encapsulate([b"film"]))
    with pytest.raises(ValueError, match=r"film.dcm: its pixels are compressed as MPEG2.*installed$"):
        read(tmp_path / "film.dcm")
    report = pydicom.dcmread(save(tmp_path / "report.dcm", SOPClassUID=uid.BasicTextSRStorage))
    del report.PixelData
    report.save_as(tmp_path / "report.dcm")
    with pytest.raises(ValueError, match=r"Basic Text SR Storage, which holds no image$"):
        read(tmp_path / "report.dcm")


def test_a_deflated_file_is_measured_before_it_is_inflated(tmp_path, monkeypatch):
    pixels = np.tile(VOLUME[0], (20, 20))
    path = save(tmp_path / "a.dcm", pixels, uid.DeflatedExplicitVRLittleEndian)
    assert_array_equal(read(path).values, pixels)
    monkeypatch.setattr(request, "MAX_BYTES", pixels.nbytes)
    with pytest.raises(ValueError, match="over the limit"):
        read(path)


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.JPEGBaseline8Bit, imagecodecs.jpeg8_encode),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (uid.JPEG2000Lossless, imagecodecs.jpeg2k_encode),
        pytest.param(uid.HTJ2KLossless, HTJ2K, marks=needs_htj2k),
    ],
)
def test_a_picture_larger_than_its_header_says_is_refused_undecoded(tmp_path, monkeypatch, syntax, encode):
    encoded = encapsulate([bytes(encode(np.zeros((40, 50), np.uint8)))])
    monkeypatch.setattr(request, "MAX_PIXELS", 1999)
    with pytest.raises(ValueError, match="40 × 50 values are over the limit"):
        read(save(tmp_path / "a.dcm", syntax=syntax, PixelData=encoded))


def save_slices(folder, depths, tilt=0.0, series="1.2", **attributes):
    """Coronal slices, whose names and numbers are out of order."""
    for number, depth, pixels in zip((3, 0, 4, 1, 2), depths, VOLUME, strict=True):
        place = dict(ImagePositionPatient=[tilt * depth, depth, 0], ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
        scale = dict(PixelSpacing=[0.5, 0.25], SliceThickness=9, RescaleSlope=1, RescaleIntercept=-number)
        path = folder / f"{series}-{number}"
        save(path, pixels + number, InstanceNumber=number, SeriesInstanceUID=series, **place, **scale, **attributes)


def test_slices_are_ordered_and_spaced_by_position(tmp_path, without):
    save_slices(tmp_path, 1.25 * np.arange(5), Modality="CT")
    (tmp_path / "notes.txt").write_text("not a slice")
    volume = read(tmp_path)
    assert_array_equal(volume.values, VOLUME)
    assert (volume.spacing, volume.unit, volume.value_unit, volume.notices) == ((1.25, 0.5, 0.25), "mm", "HU", ())
    assert_array_equal(read(tmp_path, select=1).values, VOLUME[1])
    without("pydicom")
    with pytest.raises(ImportError, match=r"DICOM slices.*\[files\]"):
        read(tmp_path)


def test_an_absent_slice_is_missing(tmp_path):
    save_slices(tmp_path, [0, 2, 4, 8, 10])
    assert_array_equal(read(tmp_path).values, np.insert(VOLUME.astype(float), 3, np.nan, axis=0))


@pytest.mark.parametrize(
    ("depths", "tilt", "kind"), [([0, 1, 2, 3, 4], 0.3, "sheared-axes"), ([0, 1, 2.4, 3.1, 5], 0, "assumed-spacing")]
)
def test_tilted_or_uneven_stacks_get_a_notice(tmp_path, depths, tilt, kind):
    save_slices(tmp_path, depths, tilt)
    assert [notice.kind for notice in read(tmp_path).notices] == [kind]


def test_folders_that_are_not_one_volume(tmp_path):
    with pytest.raises(IsADirectoryError, match="no DICOM slices"):
        read(tmp_path)
    save_slices(tmp_path, [0, 1, 1, 2, 3], SeriesDescription="cine")
    save_slices(tmp_path, [4, 3, 2, 1, 0], series="1.3", SeriesDescription="bone")
    with pytest.raises(ValueError, match="0: 'cine', 1: 'bone'"):
        read(tmp_path)
    with pytest.raises(ValueError, match="same position"):
        read(tmp_path, select="cine")
    assert_array_equal(read(tmp_path, select="bone").values, VOLUME[::-1])


@pytest.mark.parametrize(("kind", "name"), [(nibabel.Nifti1Image, "a.nii.gz"), (nibabel.Nifti2Image, "a.nii")])
def test_nifti(tmp_path, kind, name):
    image = kind(np.stack([VOLUME.T / 7, VOLUME.T / 3], axis=-1), np.diag([0.5, 0.8, 2, 1]))
    image.header.set_xyzt_units("micron", "sec")
    image.to_filename(tmp_path / name, dtype=np.int16)
    with pytest.raises(ValueError, match="2 volumes"):
        read(tmp_path / name)
    volume = read(tmp_path / name, select=1)
    assert_allclose(volume.values, VOLUME / 3, atol=0.01)  # 16 bits over a range of 666
    assert (volume.spacing, volume.unit, volume.notices) == ((2, 0.8, 0.5), "µm", ())


def test_a_huge_or_truncated_nifti_file_is_refused(tmp_path):
    whole = nibabel.Nifti1Image(VOLUME, np.eye(4)).to_bytes()
    (tmp_path / "cut.nii").write_bytes(whole[:-9])
    (tmp_path / "huge.nii").write_bytes(whole[:42] + np.int16([600] * 3).tobytes() + whole[48:])
    with pytest.raises(ValueError, match="file is truncated"):
        read(tmp_path / "cut.nii")
    with pytest.raises(ValueError, match="600 × 600 × 600 values are over the limit"):
        read(tmp_path / "huge.nii")


def test_a_nifti_affine_outranks_stale_voxel_sizes(tmp_path):
    content = bytearray(nibabel.Nifti1Image(np.ones((4, 5, 6)), np.diag([1.0, 2, 3, 1])).to_bytes())
    content[80:92] = np.ones(3, np.float32).tobytes()  # pixdim
    (tmp_path / "a.nii").write_bytes(content)
    volume = read(tmp_path / "a.nii")
    assert (volume.spacing, [notice.kind for notice in volume.notices]) == ((3, 2, 1), ["unused-header"])


def item(**attributes):
    found = pydicom.Dataset()
    found.update(attributes)
    return found


SAME = dict(PixelSpacing=[0.1, 0.2], ImagerPixelSpacing=[0.1, 0.2])
IN_GROUPS = item(
    FramePixelDataPropertiesSequence=[item(ImagerPixelSpacing=[0.1, 0.2])],
    XRayGeometrySequence=[item(DistanceSourceToDetector=1000, DistanceSourceToIsocenter=500)],
)
CALIBRATED = item(ProjectionPixelCalibrationSequence=[item(ObjectPixelSpacingInCenterOfBeam=[0.25, 0.5])])


@pytest.mark.parametrize(
    ("attributes", "step", "quoted"),
    [
        (SAME, 0.1, "detector"),
        (SAME | dict(EstimatedRadiographicMagnificationFactor=2), 0.05, "magnification, 2"),
        (SAME | dict(DistanceSourceToDetector=1000, DistanceSourceToPatient=800), 0.08, "magnification, 1.25"),
        (SAME | dict(PixelSpacingCalibrationType="FIDUCIAL"), 0.1, ""),
        (SAME | dict(PixelSpacing=[0.07, 0.14], EstimatedRadiographicMagnificationFactor=2), 0.07, ""),
        (dict(SharedFunctionalGroupsSequence=[IN_GROUPS]), 0.05, "ImagerPixelSpacing"),
        (dict(SharedFunctionalGroupsSequence=[IN_GROUPS], PerFrameFunctionalGroupsSequence=[CALIBRATED]), 0.25, "beam"),
    ],
)
def test_the_spacing_is_the_patients_or_says_whose_it_is(tmp_path, attributes, step, quoted):
    image = read(save(tmp_path / "a.dcm", **attributes))
    assert image.spacing == pytest.approx((step, 2 * step))
    assert [quoted in notice for notice in image.notices] == [True] * bool(quoted)


@pytest.mark.parametrize("files", [[[0], [2], [1], [4], [3]], [[4, 0], [2, 3, 1]]])
def test_a_folder_of_enhanced_files_is_ordered_by_their_frames_positions(tmp_path, files):
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[0.5, 0.5])],
        PlaneOrientationSequence=[item(ImageOrientationPatient=[0, 1, 0, 0, 0, 1])],
        RealWorldValueMappingSequence=[item(RealWorldValueSlope=3.0, RealWorldValueIntercept=1.0)],
    )
    for number, pages in enumerate(files):
        own = [item(PlanePositionSequence=[item(ImagePositionPatient=[2.5 * page, 0, 0])]) for page in pages]
        groups = dict(PerFrameFunctionalGroupsSequence=own, SharedFunctionalGroupsSequence=[shared])
        save(tmp_path / f"{number}.dcm", VOLUME[pages].squeeze(), **groups)
    volume = read(tmp_path)
    assert_array_equal(volume.values, VOLUME)
    assert volume.spacing == (2.5, 0.5, 0.5)
    assert ["3 × the stored value + 1" in notice for notice in volume.notices] == [True]


def test_padding_is_found_in_floats_and_with_the_wrong_sign(tmp_path):
    pixels = VOLUME[0].copy()
    pixels[0] = -2000
    dataset = pydicom.dcmread(save(tmp_path / "a.dcm", pixels))
    dataset.add_new("PixelPaddingValue", "US", 2**16 - 2000)
    dataset.save_as(tmp_path / "a.dcm")
    del dataset.PixelData, dataset.PixelPaddingValue, dataset.BitsStored, dataset.PixelRepresentation
    dataset.update(dict(BitsAllocated=64, DoubleFloatPixelData=pixels.astype("<f8").tobytes()))
    dataset.update(dict(DoubleFloatPixelPaddingValue=-3000.0, DoubleFloatPixelPaddingRangeLimit=-1500.0))
    dataset.save_as(tmp_path / "b.dcm")
    for name in ("a.dcm", "b.dcm"):
        assert_array_equal(read(tmp_path / name).missing, pixels == -2000)
