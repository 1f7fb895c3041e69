"""Reports: sections of text, tables and figures, written as one self-contained page."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from torchfactor.core.files import write_text
from torchfactor.runs.spreadsheets import has_row_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS, _MOST_COLUMNS, _FOLDED_ROWS = 1000, 40, 100


@dataclass(frozen=True, eq=False)
class Section:
    """A part of a report. All text is shown as typed.

    Attributes:
        title: its heading.
        text: paragraphs, separated by blank lines.
        facts: short labelled values.
        tables: by name, which also names each one's CSV file.
        figures: by caption.
        listing: text shown with its line breaks, folded away.
    """

    title: str
    text: str = ""
    facts: Mapping[str, object] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    figures: Mapping[str, "Figure"] = field(default_factory=dict)
    listing: str = ""


@dataclass(frozen=True, eq=False)
class Report:
    """A title, an optional introduction, and sections."""

    title: str
    sections: Sequence[Section]
    text: str = ""


def shown(value: Any) -> str:
    """Format one value for reading."""
    if isinstance(value, tuple):
        return " / ".join(map(shown, value))
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value):.0f}" if 1e4 <= abs(float(value)) < 1e12 else f"{float(value):.4g}"
    return str(value)


def as_text(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """Return a table's header and rows as text, with its row labels as the first columns."""
    header = [shown(name) for name in table.columns]
    rows = [[shown(value) for value in row] for row in table.itertuples(index=False, name=None)]
    if not has_row_labels(table):
        return header, rows
    labels = table.index if table.index.nlevels > 1 else [(label,) for label in table.index]
    rows = rows or [[] for _ in labels]
    return (
        [*map(shown, table.index.names), *header],
        [[*map(_label, label), *row] for label, row in zip(labels, rows, strict=True)],
    )


def _label(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) and value == value else shown(value)


def aligned(table: pd.DataFrame) -> str:
    """Lay a table out for the terminal."""
    header, rows = as_text(table)
    labels = len(header) - table.shape[1]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join(
            text.ljust(width) if position < labels else text.rjust(width)
            for position, (text, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in (header, *rows)
    )


def write_html(report: Report, path: Path) -> None:
    """Write the page in one step."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters.update(shown=shown, layout=_layout, picture=_picture)
    write_text(path, templates.get_template("report.html.j2").render(report=report))


def _layout(table: pd.DataFrame) -> dict[str, Any]:
    part = table.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
    header, rows = as_text(part)
    size = f"{len(table):,} rows"
    if part.shape != table.shape:
        size = f"the first {len(part):,} x {part.shape[1]} of {len(table):,} x {table.shape[1]}"
    folded = len(table) > _FOLDED_ROWS or part.shape != table.shape
    return {"header": header, "rows": rows, "labels": len(header) - part.shape[1], "size": size, "folded": folded}


def _picture(figure: "Figure") -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # One per letter of a name in another script.
        figure.savefig(buffer, format="png", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
