"""Tell numbers from marks for missing values and from text, under both decimal conventions."""

import math
import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

EMPTY, MARK, NUMBER, TEXT = range(4)

_MARKS = re.compile(
    r"[.…·]+|-{1,3}|[:/x*?]|:\s*[@|]?[a-z]{1,3}|[(\[](?:[a-z]|na|nd|nm)[)\]]"
    r"|n[./]?[adc]\.?|nan|nat|null|none|missing|<na>|\\n|\.[a-z]"
    r"|#(?:n/a.*|na|nv|div/0!|value!|num!|ref!|null!)",
    re.IGNORECASE,
)
# Only letters that agencies use as flags: "5 k", "5m" and "5 bn" are magnitudes, and must not pass as 5.
_FLAG = (
    r"\s+(?!bn)[bcdefinprsuvz]{1,3}|\s*[preEPR]|\s+F|\s*[(\[](?:[A-Za-z]|est|prov|rev)\.?[)\]]|\s*[*†‡¹²³⁰⁴-⁹ᵖʳᵉ]+⁾?"
)
FLAGGED = re.compile(rf"(.*?[\d%])(?:{_FLAG})")
_SIGNED = re.compile(r"([+-]?)\s?[$€£¥]?\s?(-?)([\d.,][\d.,' ]*?)([eEdD][+-]?\d+)?(-?)\s?[%$€£¥]?", re.ASCII)
_POINT = re.compile(r"(\d*|[1-9]\d{0,2}([,' ])\d{3}(?:\2\d{3})*)(?:\.(\d*))?")
_COMMA = re.compile(r"(\d*|[1-9]\d{0,2}([.' ])\d{3}(?:\2\d{3})*)(?:,(\d*))?")
_PLAIN_FORMS = str.maketrans(
    {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # Full-width forms.
    | dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"\u2019": "'"}
)


def classify(cells: np.ndarray, marks: Collection[object] = ()) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each trimmed cell's kind, and its value with a decimal point and with a decimal comma.

    A value is NaN under a convention that does not allow the spelling. `marks` also mean missing.
    """
    flat = pa.array(cells.ravel(), pa.large_string())
    kind = np.full(len(flat), EMPTY, np.uint8)
    point, comma = np.full(len(flat), np.nan), np.full(len(flat), np.nan)

    def matching(pattern: str) -> np.ndarray:
        return pc.match_substring_regex(flat, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)

    # Nearly all cells are plain, and are converted in bulk. Those like 1.234 have a value either way.
    for values, other, mark in ((point, comma, "."), (comma, point, ",")):
        plain = matching(rf"-?\d+(?:[{mark}]\d+)?(?:[eE][+-]?\d+)?")
        values[plain] = pc.replace_substring(flat.filter(plain), mark, ".").cast(pa.float64()).to_numpy()
        grouped = matching(rf"-?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
        other[grouped] = np.rint(values[grouped] * 1000)
        kind[plain] = NUMBER
    rest = (kind == EMPTY) & ~matching("")
    if rest.any():
        distinct = flat.filter(rest).dictionary_encode()
        parsed = np.array([parse_cell(text) for text in distinct.dictionary.to_pylist()])
        kind[rest], point[rest], comma[rest] = parsed[distinct.indices.to_numpy()].T
    overflowing = np.isinf(point) | np.isinf(comma)
    kind[overflowing], point[overflowing], comma[overflowing] = TEXT, np.nan, np.nan
    for given in marks:
        _, value, with_comma = parse_cell(str(given).strip())
        same = pc.equal(flat, str(given).strip()).to_numpy(zero_copy_only=False) & (kind != EMPTY)
        value = with_comma if math.isnan(value) else value
        same |= np.where(np.isnan(point), comma, point) == value
        kind[same], point[same], comma[same] = MARK, np.nan, np.nan
    return kind.reshape(cells.shape), point.reshape(cells.shape), comma.reshape(cells.shape)


def parse_cell(text: str) -> tuple[int, float, float]:
    """Classify one cell, which may have a flag, a unit sign or separators between thousands."""
    text = text.translate(_PLAIN_FORMS)
    if not text or _MARKS.fullmatch(text):
        return MARK if text else EMPTY, math.nan, math.nan
    if len(text) > 64:
        return TEXT, math.nan, math.nan
    flagged = FLAGGED.fullmatch(text)
    match = _SIGNED.fullmatch(flagged[1] if flagged else text)
    if match and len(sign := match[1] + match[2] + match[5]) < 2:
        point, comma = (_value(style, sign, match[3], match[4] or "") for style in (_POINT, _COMMA))
        if not (math.isnan(point) and math.isnan(comma)):
            return NUMBER, point, comma
    return TEXT, math.nan, math.nan


def _value(style: re.Pattern[str], sign: str, digits: str, exponent: str) -> float:
    match = style.fullmatch(digits)
    if not match or not (match[1] or match[3]) or (exponent and match[2]):
        return math.nan
    whole = match[1].replace(match[2], "") if match[2] else match[1]
    return float(f"{sign}{whole or 0}.{match[3] or 0}e{exponent[1:] or 0}")
