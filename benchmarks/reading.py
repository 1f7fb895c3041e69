"""How time and memory grow from a file of FRED-MD's size to one ten times as large."""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import torchfactor
from benchmarks.harness import Row
from torchfactor.data.read import read_one

SHAPES = ((760, 127), (7600, 127), (760, 1270))


def _write(path: Path, periods: int, series: int, layout: str) -> None:
    rng = np.random.default_rng(0)
    growth = rng.normal(size=(periods, 4)) @ rng.normal(size=(4, series)) + rng.normal(size=(periods, series))
    dates = pd.period_range(end="2020-12", periods=periods, freq="M", name="date").astype(str)
    frame = pd.DataFrame(100 * np.exp(0.002 * growth.cumsum(0)), dates).add_prefix("x").round(4)
    frame.iloc[: periods // 10, ::10] = np.nan
    if layout == "long":
        frame.reset_index().melt("date", var_name="series").to_csv(path, index=False)
    else:
        frame.to_csv(path)


def _read(path: Path) -> None:
    read_one(path).transformed(5)


def _fit(path: Path) -> None:
    fit = torchfactor.DynamicFactor(4, 2, max_iter=10, tol=0).fit(read_one(path).transformed(5), device="cpu")
    fit.save(path.with_suffix(".safetensors"))
    torchfactor.load(path.with_suffix(".safetensors"), "cpu").forecast(12)


def _measure(work: Callable[[Path], None], small: Path, path: Path) -> tuple[float, float]:
    """Return processor seconds, and the megabytes by which the peak rose after a warm-up on a small file."""

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)

    work(small)
    before, begun = peak(), time.process_time()
    work(path)
    return time.process_time() - begun, peak() - before


def run() -> list[Row]:
    cases = [
        ("Read and transform a wide CSV", _read, "down"),
        ("Read and transform a long CSV", _read, "long"),
        ("Read, fit (10 iterations), save, load, forecast", _fit, "down"),
    ]
    rows = []
    # A child inherits its parent's peak, so each comes from a server that has imported nothing.
    context = multiprocessing.get_context("forkserver")
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.csv"), Path(folder, "panel.csv")
        for title, work, layout in cases:
            _write(small, 60, 20, layout)
            for periods, series in SHAPES:
                _write(path, periods, series, layout)
                with context.Pool(1) as pool:
                    seconds, megabytes = pool.apply(_measure, (work, small, path))
                note = (
                    f"processor time; {megabytes:.0f} MB more memory for a file of {path.stat().st_size / 1e6:.1f} MB"
                )
                rows.append(Row(f"{title}: {periods:,} x {series:,}", seconds, note=note))
    return rows
