"""Excel and OpenDocument workbooks, through python-calamine. A sheet is then read as its text would be."""

import csv
import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

from ..compressed import check_archive, member_names
from ..instruments.library import read_embedded
from ..measurement import Measurement
from ..request import ReadRequest, Unreadable, check_size, choose
from ..text.decoding import plain
from ..text.reading import from_lines

_MITUTOYO_SHEETS = {"DATA", "Certificate"}
_REFERENCE = re.compile(r"([A-Z]+)(\d+)")
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def read_workbook(request: ReadRequest) -> Measurement:
    """``select`` is a column if one sheet holds numbers, and otherwise a sheet or "sheet!column"."""
    from python_calamine import CalamineWorkbook

    _check_extent(request.path)
    with request.path.open("rb") as file:
        workbook = CalamineWorkbook.from_filelike(file)
    if set(workbook.sheet_names) >= _MITUTOYO_SHEETS:
        return read_embedded(request, "Mitutoyo SurfTest", "mitutoyo")
    sheets = {
        name: workbook.get_sheet_by_name(name, load_merged_cells=False).to_python() for name in workbook.sheet_names
    }
    names = [
        name for name, rows in sheets.items() if any(re.search(r"\d", _text(cell)) for row in rows for cell in row)
    ]
    # A sheet of notes may hold a date or a number, but no column of them.
    names = [name for name in names if _count_numbers(sheets[name]) > 1 or request.select == name] or names
    if not names:
        raise Unreadable("no-values", "no sheet holds numbers")
    sheet, mark, column = (request.select or "").partition("!")
    if len(names) == 1 and not mark and sheet.casefold() != names[0].casefold():
        sheet, column = "", sheet
    rows = sheets[names[choose("sheet", names, sheet or None)]]

    # Numbers are written here with a point, and only those that were typed as text can have a comma.
    decimal = request.decimal or (
        "." if any(isinstance(cell, float) and cell % 1 for row in rows for cell in row) else None
    )
    text = io.StringIO()
    csv.writer(text, delimiter=";", lineterminator="\n").writerows(
        [_text(cell, decimal) for cell in row] for row in rows
    )
    return from_lines(plain(text.getvalue()).split("\n"), [], replace(request, select=column or None, decimal=decimal))


def _count_numbers(rows: Sequence[Sequence[object]]) -> int:
    return sum(isinstance(cell, int | float) for row in rows for cell in row)


def _text(cell: object, decimal: str | None = None) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal or ".")
    return " ".join(str(cell).split())


def _check_extent(path: Path) -> None:
    """calamine fills the whole rectangle round a sheet's cells, however few they are, so it is measured first."""
    check_archive(path)
    for name in member_names(path):
        if name == "content.xml" or re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            with zipfile.ZipFile(path) as archive, archive.open(name) as file:
                check_size(_ods_extent(file) if name == "content.xml" else _xlsx_extent(file))


def _xlsx_extent(file: IO[bytes]) -> tuple[int, int]:
    rows = columns = 0
    for _, element in ElementTree.iterparse(file):
        if element.tag.endswith("}c") and len(element) and (place := _REFERENCE.fullmatch(element.get("r", ""))):
            column = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(place[1])))
            rows, columns = max(rows, int(place[2])), max(columns, column)
        elif element.tag.endswith("}row"):
            element.clear()
    return rows, columns


def _ods_extent(file: IO[bytes]) -> tuple[int, int]:
    """Of all the sheets laid over each other. Equal cells and rows are stored once, with a count."""
    rows = columns = row = 0
    for _, element in ElementTree.iterparse(file):
        if element.tag == f"{_ODS_TABLE}table-row":
            row, column = row + int(element.get(f"{_ODS_TABLE}number-rows-repeated", 1)), 0
            for cell in element:
                column += int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
                if len(cell) or any(key.endswith("}value-type") for key in cell.attrib):
                    rows, columns = max(rows, row), max(columns, column)
            element.clear()
        elif element.tag == f"{_ODS_TABLE}table":
            row = 0
    return rows, columns
