"""Labelled tables and the text that `summary` returns."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from torch import Tensor


def frame(values: Tensor, index: Iterable[Any], columns: Iterable[Any]) -> pd.DataFrame:
    """Copy a matrix into a DataFrame."""
    return pd.DataFrame(values.detach().cpu().numpy(), index=index, columns=columns, copy=True)


class Summary(str):
    """Text that shows as itself at a prompt, and keeps its parts for reports."""

    title: str  # type: ignore[assignment]  # It hides the method of str, which a summary has no use for.
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]

    def __new__(
        cls,
        title: str,
        facts: Mapping[str, object] | None = None,
        tables: Mapping[str, pd.DataFrame] | None = None,
    ) -> "Summary":
        shown = {name: f"{v:.7g}" if isinstance(v, float) else str(v) for name, v in (facts or {}).items()}
        width = max(map(len, shown), default=0)
        lines = [title, *(f"  {name:<{width}}  {value}" for name, value in shown.items())]
        for name, table in (tables or {}).items():
            lines += ["", name, table.to_string(float_format="{:.4g}".format, max_rows=40, max_cols=12)]
        summary = super().__new__(cls, "\n".join(lines))
        summary.title, summary.facts, summary.tables = title, shown, dict(tables or {})
        return summary

    def __repr__(self) -> str:
        return str(self)
