"""From the named arrays of a NetCDF or HDF5 file to a measurement, by the Climate and Forecast (CF) conventions."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxfields.io.extras import MAPS, installed
from jaxfields.numerics.ellipsoids import EAST, NORTH, metres_per_degree
from jaxfields.numerics.notices import Notice

from ..header import Header
from ..maps import ground
from ..measurement import Floats, Measurement, Scale, at_points, on_grid
from ..request import ReadRequest, Unreadable, check_size, choose
from ..tables.coordinates import find_lattice, is_monotonic
from ..tables.layouts import interpret
from ..tables.table import Column, Table
from ..units import METRES, length_ratio, length_unit, tidy_unit
from . import packing

if TYPE_CHECKING:
    from pyproj import CRS

_PAGE = re.compile(r"(.*)\[(\d+)\]")
_NOT_MEASURED = ("bounds", "coordinates", "grid_mapping")  # attributes that name variables in a supporting role
_LONGEST_ATTRIBUTE = 200  # characters; a longer one is prose
_LONGEST_SETTING = 3  # numbers, as in the spacing of a volume


class Variable(NamedTuple):
    """An array that is still on disk. Names are paths from the root, and a dimension's is that of its coordinate."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: Mapping[str, object]
    load: Callable[[tuple[int, ...]], NDArray]  # the stored values, at these first indices
    notices: tuple[Notice, ...] = ()
    is_netcdf: bool = True

    def text(self, *keys: str) -> str:
        return next((str(self.attributes[key]) for key in keys if key in self.attributes), "")

    @property
    def unit(self) -> str:
        return self.text("units", "unit", "Units", "Unit")

    @property
    def stem(self) -> str:
        return self.name.rpartition("/")[2]


def measure(variables: list[Variable], inherited: Callable[[str], list[str]], request: ReadRequest) -> Measurement:
    """The selected variable. `inherited` gives the header lines of the groups that hold a variable."""
    by_name = {variable.name: variable for variable in variables}
    support = {name for variable in variables for key in _NOT_MEASURED for name in variable.text(key).split()}
    axes = {dim for variable in variables for dim in variable.dims if dim != variable.name}
    largest = max((math.prod(variable.shape) for variable in variables), default=0)
    most = _LONGEST_SETTING if largest > _LONGEST_SETTING else 1
    small = [variable for variable in variables if 0 < math.prod(variable.shape) <= most and variable.name not in axes]
    settings = {variable.name: variable for variable in small}
    arrays = [variable for variable in variables if math.prod(variable.shape) > 1 and variable.name not in settings]
    measured = [variable for variable in arrays if variable.stem not in support and variable.name not in axes]
    if not measured:
        raise Unreadable("no-values", "it holds no numeric array")
    if len(arrays) > 1 and len({variable.shape for variable in arrays}) == 1 and len(arrays[0].shape) == 1:
        return _as_table(arrays, request)

    wanted, page = match.groups() if (match := _PAGE.fullmatch(request.select or "")) else (request.select, None)
    if len(measured) == 1 and len(_long_axes(measured[0])) > 2 and wanted and wanted.isdecimal():
        wanted, page = None, wanted
    names = [variable.stem if variable.stem == wanted else variable.name for variable in measured]
    variable = measured[choose("variable", names, wanted or None)]
    index = _page_index(variable, by_name, page)
    shape = variable.shape[len(index) :]
    check_size(shape)
    values = _unpacked(variable, index).squeeze()
    if request.wants_columns and values.ndim == 2:
        return interpret(Table.unnamed(values), replace(request, select=None))
    dims = [dim for dim, size in zip(variable.dims[len(index) :], shape, strict=True) if size > 1]
    lines = header_lines({key: value for key, value in variable.attributes.items() if key not in packing.ATTRIBUTES})
    lines += _setting_lines([other for other in settings.values() if other.stem not in support], variable)
    header = Header(lines + inherited(variable.name))
    found = _placed(header.applied(values), variable, dims, by_name, header)
    return replace(found, notices=(*found.notices, *variable.notices))


def _setting_lines(settings: list[Variable], variable: Variable) -> list[str]:
    """The few numbers stored as variables of their own in this variable's group, then in the groups above it."""
    near = [other for other in settings if variable.name.startswith(other.name.removesuffix(other.stem))]
    near.sort(key=lambda other: -other.name.count("/"))
    lines = ((header_lines({other.stem: np.squeeze(other.load(()))[()]}), other.unit) for other in near)
    return [f"{line} {unit}" for own, unit in lines for line in own]


def header_lines(attributes: Mapping[str, object]) -> list[str]:
    """Attributes as a text file would state them. Lists of steps are turned round, since people write x first."""
    lines = []
    for key, value in attributes.items():
        text = " × ".join(map(str, value[::-1])) if isinstance(value, np.ndarray) and value.ndim == 1 else str(value)
        if len(text) <= _LONGEST_ATTRIBUTE and key not in ("actual_range", "history"):
            lines.append(f"{key}: {text}".replace("element_size_um", "voxel size (um)"))  # ilastik's and Fiji's name
    return lines


def _long_axes(variable: Variable) -> list[int]:
    return [axis for axis, size in enumerate(variable.shape) if size > 1]


def _page_index(variable: Variable, by_name: Mapping[str, Variable], page: str | None) -> tuple[int, ...]:
    """The first indices, which pick one image out of a stack; none for the whole variable."""
    axes = _long_axes(variable)
    if page is not None and len(axes) > 2:
        stack = variable.shape[: axes[-2]]
        if int(page) >= math.prod(stack):
            raise Unreadable(
                "wrong-option", f"{variable.name!r} has no image {page}; it holds 0 to {math.prod(stack) - 1}"
            )
        return tuple(map(int, np.unravel_index(int(page), stack)))
    first = by_name.get(variable.dims[axes[0]])
    is_time = variable.dims[axes[0]].endswith("time") or (first and first.unit and not length_unit(first.unit))
    if len(axes) > 3 or (len(axes) == 3 and is_time):
        raise Unreadable(
            "ambiguous-file",
            f"{variable.name!r} is a stack of images, of shape {variable.shape}; pick one with select, "
            f"as in '{variable.stem}[0]'",
        )
    return ()


def _unpacked(variable: Variable, index: tuple[int, ...] = ()) -> Floats:
    return packing.unpacked(np.asarray(variable.load(index)), variable.attributes, variable.is_netcdf)


def _as_table(variables: list[Variable], request: ReadRequest) -> Measurement:
    """Variables along one dimension are the columns of a table, its coordinate first."""
    check_size((len(variables), *variables[0].shape))
    variables = sorted(variables, key=lambda variable: variable.dims != (variable.name,))
    columns = tuple(Column.from_heading(variable.stem, variable.unit) for variable in variables)
    return interpret(Table(np.column_stack([_unpacked(variable) for variable in variables]), columns), request)


def _placed(
    values: Floats, variable: Variable, dims: list[str], by_name: Mapping[str, Variable], header: Header
) -> Measurement:
    value_unit = tidy_unit(variable.unit) or header.value_unit
    axes = [by_name[dim] for dim, size in zip(dims, values.shape, strict=True) if _is_axis(by_name.get(dim), size)]
    if len(axes) < values.ndim:
        scale = header.scale(values.shape)
        if scale.spacing is None and (axes or variable.text("coordinates")):
            scale = scale.noting("unused-header", "The coordinates do not give one step for each axis.")
        return on_grid(values, scale, value_unit=value_unit)
    if len(axes) > 1 and (axes[-2].stem.lower() == "x" or EAST.fullmatch(axes[-2].stem)):  # Rows follow y.
        order = [*range(len(axes))][::-1] if len(axes) == 2 else [0, 2, 1]
        values, axes = values.transpose(order), [axes[axis] for axis in order]

    positions = [_unpacked(axis) for axis in axes]
    if EAST.fullmatch(axes[-1].unit or axes[-1].stem):
        positions[-1] = np.unwrap(positions[-1], period=360)
    steps = [_step(along) for along in positions]
    units = [length_unit(axis.unit) for axis in axes]
    ratios = np.array([length_ratio(unit, units[-1]) for unit in units])
    is_geographic = len(axes) > 1 and all(
        pattern.fullmatch(axis.unit) or (pattern.fullmatch(axis.stem) and not length_unit(axis.unit))
        for pattern, axis in zip((NORTH, EAST), axes[-2:], strict=True)
    )
    scale = Scale(np.abs(steps) * ratios, units[-1], header.unused(sizes=False))
    if not all(steps):
        if is_geographic:
            ratios = np.array([length_ratio(units[0], "m"), *metres_per_degree(positions[-2].mean())])[-len(axes) :]
            scale = Scale(None, "m", (*scale.notices, ground.degrees_notice(positions[-2].mean())))
        scale = scale.noting("layout", "The coordinates are not evenly spaced, so the data are read as scattered.")
        points = (np.stack(np.meshgrid(*positions, indexing="ij"), axis=-1) * ratios).reshape(-1, len(axes))[:, ::-1]
        return at_points(values.ravel(), points, unit=scale.unit, value_unit=value_unit, notices=scale.notices)

    mapping = next((other for other in by_name.values() if other.stem == variable.text("grid_mapping")), None)
    if len(axes) > 1 and (is_geographic or mapping):
        corner = [along[0] - step / 2 for along, step in zip(positions[-2:], steps[-2:], strict=True)]
        plane = _on_map(steps[-2:], corner, values.shape[-2:], units[-1], mapping, is_geographic)
        depth = [abs(steps[0]) * length_ratio(units[0], plane.unit)] if len(axes) == 3 else []
        scale = plane._replace(
            spacing=plane.spacing and [*depth, *plane.spacing], notices=scale.notices + plane.notices
        )
    elif others := [axis.unit for axis, unit in zip(axes, units, strict=True) if axis.unit and not unit]:
        scale = scale._replace(unit=None).noting("position-unit", f"A coordinate is in {others[0]}, not a length.")
    return on_grid(values, scale, value_unit=value_unit)


def _is_axis(variable: Variable | None, size: int) -> bool:
    return variable is not None and variable.shape == (size,)


def _step(along: Floats) -> float:
    """The signed step of evenly spaced coordinates, or 0."""
    lattice = find_lattice(along[:, None]) if np.isfinite(along).all() and is_monotonic(along) else None
    return math.copysign(lattice.spacing[0], along[-1] - along[0]) if lattice and lattice.shape == along.shape else 0.0


def _on_map(
    steps: list[float],
    corner: list[float],
    shape: tuple[int, ...],
    unit: str | None,
    mapping: Variable | None,
    is_geographic: bool,
) -> Scale:
    transform = (steps[1], 0.0, float(corner[1]), 0.0, steps[0], float(corner[0]))
    crs = _crs(mapping) if installed(*MAPS) else None
    if crs is None or (is_geographic and not crs.is_geographic):
        return ground.in_degrees(transform, shape) if is_geographic else ground.unprojected(transform, unit)
    # Coordinates in kilometres often go with a projection in metres.
    factor = METRES[unit] / crs.axis_info[0].unit_conversion_factor if unit and crs.is_projected else 1.0
    a, b, c, d, e, f = (factor * number for number in transform)
    return ground.from_crs((a, b, c, d, e, f), shape, crs)


def _crs(mapping: Variable | None) -> "CRS | None":
    """The reference system of a grid mapping. Degrees with none are on WGS 84."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    if mapping is None:
        return CRS.from_epsg(4326)
    try:
        # from_cf would pass this text to a parser that also takes the names of files.
        wkt = mapping.text("crs_wkt", "spatial_ref")
        return CRS.from_wkt(wkt) if wkt else CRS.from_cf(dict(mapping.attributes))
    except (CRSError, KeyError):
        return None
