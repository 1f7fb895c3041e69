"""Delimited text: its encoding, its separator and its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator

from torchfactor.core.errors import DataError
from torchfactor.core.limits import check_file_cells
from torchfactor.data.reading.grid import Grid
from torchfactor.data.reading.numbers import EMPTY, TEXT, parse_cell
from torchfactor.data.reading.options import Options
from torchfactor.data.reading.stamps import parse_stamp
from torchfactor.data.source import counted

GUESSED_ENCODING = "read as cp1252, since it is not UTF-8"

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = re.compile(r"[ -~\s\u00a0-\u00a3§©«»®°²³µ·À-ÏÑ-ÜßŒœà-ïñ-ü€…‰\u2013\u2014\u2018-\u201e]*")
_COMMENTED_DATA = re.compile(r"#\s*(\d{4}|\d+[-/.]\d)")
_SET_ENCODING = "set `encoding`, for example to cp1252, cp1250, cp1251, gbk or cp932"
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+)')


def read_text(file: str, content: bytes, options: Options) -> Grid:
    """Split a text file into cells."""
    notes: list[str] = []
    lines, stated = _lines(file, _decode(file, content, options.encoding, notes, _SET_ENCODING))
    _uncomment(lines, notes)
    separator = options.separator or stated or _find_separator(lines)
    widest = max((line.count(separator) for line in lines), default=0) if separator != " " else 0
    check_file_cells(file, sum(not line.isspace() for line in lines), widest + 1)
    rows, numbers = [], []
    for number, row in _split(file, lines, separator):
        rows.append(row)
        numbers.append(number)
    if max(map(len, rows), default=0) > 1:  # In a single column, a blank line is a missing value.
        kept = [position for position, row in enumerate(rows) if len(row) > 1 or any(row)]
        rows, numbers = [rows[position] for position in kept], [numbers[position] for position in kept]
    return Grid.of(file, rows, options, numbers, separator=separator, notes=notes)


def read_words(file: str, content: bytes) -> Grid:
    """Split a text file that may hold no numbers, so that only its first row can show the separator."""
    lines, stated = _lines(file, _decode(file, content, None, [], "save it as UTF-8"))
    top = next((line for line in lines if not line.isspace()), "")
    separator = stated or max(",;\t|", key=top.count)
    return Grid.of(file, [row for _, row in _split(file, lines, separator) if any(row)], Options())


def _lines(file: str, text: str) -> tuple[list[str], str | None]:
    """Return the lines, and the separator if the first one states it, as Excel's "sep=;" does."""
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if re.match(r"\s*(<[!?a-zA-Z][^,;\t]*[>\n]\s*<|[\[{]\s*[\[{\"])", text[:1000]):
        raise DataError(f"{file} holds HTML, XML or JSON, not a table; download or save it as CSV or xlsx")
    check_file_cells(file, max(text.count("\n"), text.count("\r")), 1)
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)):
        return ["\n", *lines[1:]], hint[1]
    return lines, None


def _uncomment(lines: list[str], notes: list[str]) -> None:
    """Blank code fences and commented-out data. Comments at the top stay, as they may hold the names."""
    top = next((position for position, line in enumerate(lines) if line[0] not in "#`\n"), len(lines))
    hidden = 0
    for position in [position for position, line in enumerate(lines) if line[0] in "#`"]:
        commented = position >= top and bool(_COMMENTED_DATA.match(lines[position]))
        hidden += commented
        if commented or lines[position].startswith("```"):
            lines[position] = "\n"
        elif position < top:
            lines[position] = lines[position].removeprefix("# ") or "\n"
    if hidden:
        notes.append(f"skipped {counted(hidden, 'commented row')}")


def _decode(file: str, content: bytes, encoding: str | None, notes: list[str], advice: str) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    if not marked and start.count(0) > len(start) / 4:  # UTF-16 pads each digit with a zero byte.
        encoding = encoding or ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be")
    encoding = marked or encoding
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        text = content.decode("cp1252", "replace")
        # Other scripts come out of cp1252 as runs of accented letters, and UTF-8 as pairs that start with Ã.
        if encoding or not _WESTERN.fullmatch(text) or re.search(r"[À-ÿ]{3}|[ÂÃ][^\0-\x7f]|â€", text):
            row = len(re.findall(rb"\r\n?|\n", content[: error.start])) + 1
            raise DataError(
                f"{file}, row {row}: byte 0x{content[error.start]:02x} is not {encoding or 'UTF-8'} text; if this "
                f"is a text file, {advice}"
            ) from None
        notes.append(GUESSED_ENCODING)
    if len(re.findall(r"[\0-\x08]", text[:2000])) > 10:
        raise DataError(f"{file} is neither text nor a workbook, Parquet or .npy file")
    return text


def _split(file: str, lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its first line."""
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, [inside or bare for inside, bare in _SPACED_CELL.findall(line)]
        return
    reader, done = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for row in reader:
            if reader.line_num > done + 1:  # A stray quote would swallow the rows after it.
                record = lines[done : reader.line_num]
                list(csv.reader(record, delimiter=separator, skipinitialspace=True, strict=True))
                if _score(line.split(separator) for line in record[1:] if separator in line) > 0.5 and any(
                    separator in part for cell in row for part in cell.split("\n")[1:-1]
                ):
                    raise csv.Error
            yield done + 1, [cell.strip() for cell in row]
            done = reader.line_num
    except csv.Error:
        raise DataError(f"{file}, row {done + 1}: a quote is not closed, or a cell is far too long") from None


def _find_separator(lines: list[str]) -> str:
    """Choose the separator under which most cells are numbers or dates."""
    filled = [line for line in lines if not line.isspace()]
    sample = [line[:2000] for line in filled[:: max(1, len(filled) // 25)]]
    scores = {}
    for separator in "\t;|,":
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in sample]
        if 3 * sum(len(row) > 1 for row in rows) >= len(rows) > 0:
            scores[separator] = _score(rows)
    best = max(scores, key=scores.__getitem__, default=",")
    spaced = [row for _, row in _split("", sample, " ")]
    rival = max([*scores.values(), _score([line] for line in sample)])
    # Names contain spaces too, so they separate only where nothing else does a passable job.
    passable = rival >= (0.7 if best == "," else 0.25)
    return " " if _score(spaced) > max(rival, 0.5 * bool(scores)) and not passable else best


def _score(rows: Iterable[list[str]]) -> float:
    cells = [cell.strip() for row in rows for cell in row]
    kinds = [(parse_cell(cell)[0], cell) for cell in cells]
    good = [kind != TEXT or parse_stamp(cell) is not None for kind, cell in kinds if kind != EMPTY]
    return sum(good) / max(len(good), 1)
