"""Decode a delimited text file and split it into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import charset_normalizer

from ...data.labelled.cells import Notation, is_number
from ...data.labelled.notices import notify
from .compressed import unpacked
from .headers import Row
from .layout import SAMPLE, Grid, body_start, is_comment

# A table has too few letters to tell one code page from another, so only the commonest is offered.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_LINE_END = re.compile(r"\r*\n|\r")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_CONTROL = re.compile(r"[\x00-\x08]")
_FORMATS = "Save it as .csv, .xlsx, .parquet, .feather, .mat, .npy, .npz or .nc. Only text may be compressed."


def text_lines(file: Path, encoding: str | None) -> list[str]:
    """The decoded lines, without invisible marks."""
    text = _decode(unpacked(file), encoding).rstrip("\0")
    if _CONTROL.search(text):
        raise ValueError(f"This is not a text file. {_FORMATS}")
    return _LINE_END.split(text.translate(_INVISIBLE))


def text_grid(file: Path, encoding: str | None, notation: Notation) -> Grid:
    """The cells of a CSV, TSV or space-separated file."""
    lines = text_lines(file, encoding)
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator(lines, notation.decimal)
    comments = []
    for at, line in enumerate(lines):
        if is_comment(line):
            cells = next(_reader([line.strip().lstrip("#%")], separator), [])
            comments.append(Row(at + 1, [cell.strip() for cell in cells]))
            lines[at] = ""
    skipped = {row.number for row in comments}
    rows = [row for row in _rows(lines, separator) if row.number not in skipped]
    return Grid(rows, comments, replace(notation, separator=separator))


def _decode(raw: bytes, encoding: str | None) -> str:
    remedy = "Pass its encoding, such as encoding='cp1251', or save the file as UTF-8."
    if encoding is not None:
        try:
            return raw.decode(encoding)
        except (LookupError, UnicodeDecodeError) as error:
            raise ValueError(f"This cannot be read as {encoding!r} ({error}). {remedy}") from None
    matches = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1)
    # Its own ranking is for prose, and takes the symbols of units for signs of a wrong encoding.
    match = min(matches, key=lambda one: (one.encoding != "utf_8", one.encoding != "cp1252"), default=None)
    if match is None:
        raise ValueError(f"This is not a text file in Unicode or Windows-1252. {remedy} No text? {_FORMATS}")
    if match.encoding == "cp1252":
        notify(f"The file is not UTF-8, so it was read as Windows-1252. Names wrong? {remedy}")
    return str(match)


def _reader(lines: list[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """The first candidate that splits most rows. The comma comes late: it may be a decimal mark."""
    sample = [line[:10_000] for line in lines[: 2 * SAMPLE] if line.strip() and not is_comment(line)]
    sample = sample[body_start([re.split(r'[\s;|,"]+', line.strip('" \t'), maxsplit=1) for line in sample]) :]
    for separator in "\t;| ,":
        rows = [next(_reader([line], separator)) for line in sample]
        if separator == " ":
            # Spaces also follow commas, and occur in dates and labels.
            rows = [row for row in rows if sum(map(is_number, row)) > 1 and not any(map(_spans_comma, row))]
        elif separator == "," and decimal == "," and not any('"' in line for line in sample):
            break
        if (
            sum(len(row) > 1 and (separator != "\t" or any(row[1:]) or "," not in row[0]) for row in rows)
            > len(sample) / 2
        ):
            return separator
    gappy = sum(len(line.split()) > 1 and "," not in line for line in sample) > len(sample) / 2
    return " " if gappy else ";" if decimal == "," else ","


def _spans_comma(word: str) -> bool:
    """Whether a piece of a line that was split at spaces holds a comma that separates cells."""
    return "," in (word[:1], word[-1:]) or (
        re.match(r'\d[^,]*,["\d.-]', word) is not None and not is_number(word)
    )


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    # The closing line is swallowed only by a quote that is never closed.
    reader = csv.reader([line + "\n" for line in [*lines, ""]], delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise csv.Error
            if cells == [""] and '"' not in lines[start - 1]:
                cells = []
            quoted = bool(cells) and lines[start - 1].startswith('"')
            yield Row(start, [cell.strip() for cell in cells], quoted)
            start = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"Row {start} opens a quote that is never closed. Close it, or remove it.") from None
