import jax
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from jaxfields.analysis.data import check_not_planar, host_data, plane_slope
from jaxfields.numerics.notices import FieldWarning

IMAGE = np.random.default_rng(0).normal(size=(24, 20)).cumsum(0).cumsum(1)


def labelled(origin=0.0, step=0.1, dtype=float):
    y, x = ((origin + step * np.arange(size)).astype(dtype) for size in IMAGE.shape)
    return xarray.DataArray(IMAGE, coords={"y": y, "x": x})


@given(st.floats(-1e6, 1e6), st.floats(-100, 100))
def test_values_are_centred_and_of_unit_size_in_any_unit(offset, exponent):
    data = host_data((IMAGE + offset) * 10**exponent)
    assert type(data.values) is np.ndarray
    assert np.abs(data.values).max() == 1
    np.testing.assert_allclose(data.values * data.gain / 10**exponent, IMAGE - IMAGE.mean(), atol=1e-8)
    assert host_data(data) is data
    check_not_planar("data", data)


def test_each_member_of_a_stack_loses_its_own_mean():
    stack = np.stack([IMAGE, IMAGE + 50, IMAGE * np.nan])
    stack[:, 3, 4] = np.nan
    data = host_data(stack, ndim=2)
    np.testing.assert_allclose(data.values * data.gain, stack[0] - np.nanmean(stack[0]) + 0 * stack, atol=1e-12)


@pytest.mark.parametrize("names", [["y"], ["x"], ["y", "x"]])
@pytest.mark.parametrize("spacing", [None, 2.0])
def test_a_descending_coordinate_is_turned_round(names, spacing):
    turned = labelled().sortby(names, ascending=False)
    data, plain = host_data(turned, spacing), host_data(labelled(), spacing)
    np.testing.assert_allclose(data.values, plain.values, atol=1e-15)
    np.testing.assert_allclose(data.as_given(data.values) * data.gain, turned - IMAGE.mean(), atol=1e-12)
    assert data.spacing == plain.spacing


@pytest.mark.parametrize(("origin", "step"), [(4.1e6, 0.1), (-5.2e6, 0.25), (3e-3, 1e-10), (4e15, 1e8)])
def test_a_far_origin_leaves_the_step_exact(origin, step):
    assert host_data(labelled(origin, step)).spacing == (step, step)


def test_a_coordinate_that_float32_cannot_hold_is_noticed():
    with pytest.warns(FieldWarning, match="Give spacing") as caught:
        host_data(labelled(4.1e6, 0.1, np.float32))
    assert caught[0].message.kind == "coarse-coordinate"


@pytest.mark.parametrize(("step", "days"), [("h", 1 / 24), ("W", 7), ("M", 30.4)])
def test_dates_count_in_days_whichever_way_they_run(step, days):
    series = xarray.DataArray(IMAGE[:, 0], coords={"time": np.arange(24).astype(f"M8[{step}]").astype("M8[ns]")})
    data = host_data(series[::-1])
    assert data.spacing == pytest.approx((days,), rel=2e-3)
    np.testing.assert_allclose(data.values, host_data(IMAGE[:, 0]).values, atol=1e-15)
    with pytest.raises(ValueError, match="not evenly spaced"):
        host_data(series.drop_isel(time=5))


def test_a_shuffled_coordinate_is_refused():
    with pytest.raises(ValueError, match=r"use sortby\('y'\)"):
        host_data(labelled().roll(y=3, roll_coords=True))


def test_traced_data_are_refused():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.eval_shape(host_data, IMAGE)


def test_the_slope_of_a_plane_with_holes():
    i, j = np.mgrid[:9, :7]
    np.testing.assert_allclose(plane_slope(np.where(i + j < 4, np.nan, 5 + 3 * i - 2 * j), (0.5, 2.0)), [6, -1])
