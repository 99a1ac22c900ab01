"""Which images belong to which group, from lists, folders or a table; and which of them are pairs."""

import collections
import csv
import dataclasses
import os
import pathlib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from typing_extensions import TypeAliasType

from jaxfields.analysis.data import DataLike
from jaxfields.io.atomic import Path
from jaxfields.io.readers.request import Unreadable
from jaxfields.io.readers.text.decoding import read_lines

Images = TypeAliasType("Images", Path | Iterable[Path | DataLike] | Mapping[str, Path | DataLike])

_HEADINGS = {
    "file": ("file", "path", "filename", "image"),
    "group": ("group", "side"),
    "pair": ("pair", "patient", "subject", "id"),
    "spacing": ("spacing",),
}
_CONTROLS = re.compile(r"controls?|ctrl|healthy|normal|0", re.IGNORECASE)


class Source(NamedTuple):
    """An image that has not been read yet."""

    name: str
    data: Path | DataLike
    pair: str | None  # None if only its file's name can tell
    spacing: str | None = None  # a table's cell


class Cohort(NamedTuple):
    name: str
    sources: list[Source]


def gather(cases: Images, controls: Images | None, groups: Sequence[str] | None, paired: bool) -> tuple[Cohort, Cohort]:
    """The two groups that `compare` was given."""
    if groups is not None and (isinstance(groups, str) or len(groups) != 2 or str(groups[0]) == str(groups[1])):
        raise ValueError(f"groups must be two different names, the cases' first; got {groups!r}")
    names = None if groups is None else [str(name) for name in groups]
    if controls is None:
        if not isinstance(cases, str | os.PathLike) or pathlib.Path(cases).expanduser().is_dir():
            raise ValueError("give two groups of images, or one CSV table with the columns file and group")
        return _from_table(pathlib.Path(cases).expanduser(), names, paired)
    first, second = _listed("cases", cases), _listed("controls", controls)
    by_position = not any(isinstance(group, str | os.PathLike | Mapping) for group in (cases, controls))
    if paired and by_position and len(first) != len(second):
        raise ValueError(f"paired lists must be equally long; got {len(first)} cases and {len(second)} controls")
    if names is None:
        folders = [pathlib.Path(g).resolve().name for g in (cases, controls) if isinstance(g, str | os.PathLike)]
        names = folders if len(set(folders)) == 2 else ["cases", "controls"]
    return Cohort(names[0], first), Cohort(names[1], second)


def name_pairs(first: Sequence[str], second: Sequence[str]) -> tuple[list[str], list[str]]:
    """Keys that match the files of two folders: their stems, or what is left of those that varies within a folder.

    >>> name_pairs(["L/p1_left.png", "L/p2_left.png"], ["R/p2_right.tif", "R/p10_right.tif"])
    (['1', '2'], ['2', '10'])
    """
    one, other = ([pathlib.Path(name).stem for name in names] for names in (first, second))
    return max((one, other), (_varying(one), _varying(other)), key=lambda keys: len(set(keys[0]) & set(keys[1])))


def _varying(stems: list[str]) -> list[str]:
    words = [re.findall(r"\d+|[^\W\d_]+", stem.casefold()) for stem in stems]
    for end in (0, -1):
        while all(len(each) > 1 for each in words) and len({each[end] for each in words}) == 1:
            for each in words:
                each.pop(end)
    return [" ".join(each) for each in words]


def _listed(role: str, images: Images) -> list[Source]:
    if isinstance(images, str | os.PathLike):
        folder = pathlib.Path(images).expanduser()
        if not folder.is_dir():
            raise ValueError(f"{role} must be a folder or a list of images; {folder} is no folder")
        return [Source(str(path), path, None) for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
    if isinstance(images, Mapping):
        return [Source(str(name), data, str(name)) for name, data in images.items()]
    if dataclasses.is_dataclass(images) or (getattr(images, "ndim", 0) == 2):
        raise ValueError(f"{role} must be several images, since the image is the unit of the tests; got one")
    if not isinstance(images, Iterable):
        raise TypeError(f"{role} must be a folder or a list of images; got {type(images).__name__}")
    if hasattr(images, "devices"):
        images = np.asarray(images)  # slicing a JAX array would compile
    return [
        Source(os.fspath(data) if isinstance(data, str | os.PathLike) else f"{role}[{index}]", data, str(index))
        for index, data in enumerate(images)
    ]


def _from_table(path: pathlib.Path, names: list[str] | None, paired: bool) -> tuple[Cohort, Cohort]:
    members, spellings = collections.defaultdict(list), dict[str, str]()
    for row in _rows(path, ["file", "group", *["pair"] * paired]):
        if not row["group"]:
            raise ValueError(f"{path}: the file {row['file']!r} has no group")
        # Windows writes a path with backslashes.
        file = path.parent / pathlib.Path(row["file"].replace("\\", "/")).expanduser()
        label = spellings.setdefault(row["group"].casefold(), row["group"])
        members[label].append(Source(str(file), file, row.get("pair"), row.get("spacing")))
    if names is None:
        if len(members) != 2:
            raise ValueError(f"{path} must hold two groups, or be given two with groups (--groups); got {[*members]}")
        names = sorted(members, key=lambda label: bool(_CONTROLS.fullmatch(label)))
    if missing := [name for name in names if name.casefold() not in spellings]:
        raise ValueError(f"{path} has no group {missing[0]!r}; it has {[*members]}")
    first, second = (spellings[name.casefold()] for name in names)
    if first == second:
        raise ValueError(f"groups must be two different names; got {names}")
    return Cohort(first, members[first]), Cohort(second, members[second])


def _rows(path: pathlib.Path, needed: list[str]) -> list[dict[str, str]]:
    try:
        lines = [line for line in read_lines(path)[0] if line.strip()]
        heading, *rows = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count), skipinitialspace=True)
    except (Unreadable, csv.Error) as error:
        raise ValueError(f"{path} is no CSV table: {error}") from None
    heading = [cell.strip().casefold() for cell in heading]
    places = {key: [heading.index(word) for word in words if word in heading] for key, words in _HEADINGS.items()}
    for key in needed:
        if not places[key]:
            raise ValueError(f"{path} must be a CSV table with a column named {' or '.join(_HEADINGS[key])}")
    filled = ([*row, *[""] * len(heading)] for row in rows if "".join(row).strip())
    return [{key: row[at[0]].strip() for key, at in places.items() if at} for row in filled]
