import io

import numpy as np
import pytest
import xarray as xr

import jaxfields as jf
from benchmarks.surfaces import surface
from jaxfields.io.georeference import Georeference
from jaxfields.io.masks import masked

IMAGE = surface(0, 0.6, size=48)
REGION = np.zeros((48, 48))
REGION[4:30, 8:40] = 1


def kept(data, mask, label=None):
    return ~masked(data, mask, label).missing


def test_a_nifti_mask_is_placed_by_its_affine(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    affine = np.diag([0.5, 0.5, 1, 1])
    # The mask is mirrored, transposed, and twice as fine.
    other = affine @ [[0, -0.5, 0, 47.25], [0.5, 0, 0, -0.25], [0, 0, 1, 0], [0, 0, 0, 1]]
    nibabel.save(nibabel.Nifti1Image(IMAGE, affine), tmp_path / "image.nii")
    nibabel.save(nibabel.Nifti1Image(np.kron(REGION, np.ones((2, 2)))[::-1].T, other), tmp_path / "mask.nii")
    np.testing.assert_array_equal(kept(jf.read(tmp_path / "image.nii"), tmp_path / "mask.nii"), REGION.T)
    other[2, 3] = 5
    nibabel.save(nibabel.Nifti1Image(np.ones((96, 96)), other), tmp_path / "above.nii")
    with pytest.raises(ValueError, match="lies elsewhere"):
        jf.analyze(tmp_path / "image.nii", mask=tmp_path / "above.nii")


def test_a_dicom_slice_lies_where_the_standard_puts_it():
    pydicom = pytest.importorskip("pydicom")
    from jaxfields.io.readers.medical.geometry import SliceGeometry, affine_of

    dataset = pydicom.Dataset()
    dataset.ImagePositionPatient, dataset.ImageOrientationPatient = [10, 20, 30], [1, 0, 0, 0, 0, -1]
    # Row 2 and column 3 of a coronal slice: 3 columns toward the left and 2 rows toward the feet.
    np.testing.assert_allclose(affine_of(SliceGeometry(dataset, 0), (0.5, 2.0)) @ [2, 3, 1], [-16, -20, 29])


def test_a_map_mask_is_placed_by_its_georeference():
    place = Georeference("", (2.0, 0, 100.0, 0, -2.0, 500.0), (2.0, 2.0))
    data = jf.Measurement(IMAGE, (2.0, 2.0), georeference=place)
    mask = jf.Measurement(np.ones((26, 32)), (2.0, 2.0), georeference=place.cropped(4, 8))
    np.testing.assert_array_equal(kept(data, mask), REGION)


def test_a_lossy_mask_is_thresholded_and_a_label_is_chosen():
    pillow, data, file = pytest.importorskip("PIL.Image"), jf.Measurement(IMAGE, (1.0, 1.0)), io.BytesIO()
    pillow.fromarray(255 * REGION.astype("u1")).save(file, "JPEG", quality=60)
    lossy = np.asarray(pillow.open(file))
    assert np.count_nonzero(lossy) > REGION.sum()
    np.testing.assert_array_equal(kept(data, lossy), REGION)
    labels = REGION * (1 + np.arange(48))
    np.testing.assert_array_equal(kept(data, labels), REGION)
    np.testing.assert_array_equal(kept(data, labels, 12), labels == 12)
    with pytest.raises(ValueError, match="no label 3"):
        jf.analyze(IMAGE, mask=labels, label=3)


def test_a_data_array_is_masked_by_its_coordinates():
    data = xr.DataArray(IMAGE, {"y": np.arange(48.0), "x": np.arange(48.0)})
    found = jf.analyze(data, mask=data.copy(data=REGION)[::-1].T, model="none")
    assert found.hurst == jf.analyze(IMAGE[4:30, 8:40], model="none").hurst


def test_degrees_in_a_data_array_become_metres():
    steps = 0.001 * np.arange(48)
    found = jf.analyze(xr.DataArray(IMAGE, {"lat": 59.9765 + steps, "lon": steps}), model="none").to_dict()
    assert found["unit"] == "m"
    np.testing.assert_allclose(found["spacing"], (111.412, 55.800), rtol=1e-4)  # WGS 84, at 60°
