"""How dynamic EM grows with each size, how near the machine's limits it runs, and what a first call costs."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from typing import Any

import torch

from benchmarks.harness import Row, timed
from benchmarks.panels import dynamic_panels
from torchfactor import DynamicFactor

_BASE: dict[str, Any] = {"batch": 192, "periods": 200, "series": 100, "factors": 2, "lags": 2}
_CHANGES: list[dict[str, Any]] = [
    {},
    *({"batch": batch} for batch in (1, 16, 2048)),
    *({"periods": periods} for periods in (50, 2000)),
    *({"series": series} for series in (10, 1000)),
    {"lags": 1},
    {"factors": 4},
    {"factors": 5, "lags": 4},
    {"factors": 8, "lags": 4, "batch": 32},
]
_FIRST_CALL = """
import json, time
from benchmarks.panels import dynamic_panels
from torchfactor import DynamicFactor
data, seconds = dynamic_panels(1024, 200, 100, missing=0.1), []
for _ in range(2):
    begun = time.perf_counter()
    DynamicFactor(2, 2).fit(data, device="cpu")
    seconds.append(time.perf_counter() - begun)
peak = [int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM")][0]
print(json.dumps([*seconds, peak / 1024]))
"""


def _per_iteration(batch: int, periods: int, series: int, factors: int, lags: int, backend: str = "fused") -> float:
    data = dynamic_panels(batch, periods, series, factors=factors, missing=0.1)
    count = 31 if backend == "fused" else 3
    models = (DynamicFactor(factors, lags, max_iter=n, tol=0, accelerate=False, start="pca") for n in (1, count))
    short, long = (timed(partial(model.fit, data, device="cpu", backend=backend), 5)[0] for model in models)
    return (long - short) / (count - 1) / batch


def _first_calls() -> list[Row]:
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", _FIRST_CALL], os.environ | {"WARP_CACHE_PATH": cache}
        cold, cached = (json.loads(subprocess.check_output(command, env=environment)) for _ in range(2))
    work = "Dynamic fit of 1,024 panels of 200 x 100"
    return [
        Row(f"{work}: first call ever, compilation included", cold[0]),
        Row(f"{work}: first call of a later process", cached[0]),
        Row(f"{work}: later calls", cached[1]),
        Row(f"{work}: peak memory of the process", cached[2], unit="MB", note="the data are 156 MB"),
    ]


def run() -> list[Row]:
    rows = []
    for change in _CHANGES:
        shape = ", ".join(f"{name} {size:,}" for name, size in (change or _BASE).items())
        rows.append(Row(f"Dynamic EM per panel and iteration: {shape}", _per_iteration(**_BASE | change)))
    rows.append(Row("The first shape on the tensor path", _per_iteration(**_BASE, backend="tensor")))

    square, stream = torch.ones(2048, 2048, dtype=torch.float64), torch.ones(2**26, dtype=torch.float64)
    peak, bandwidth = 2 * 2048**3 / timed(lambda: square @ square)[0], 2**29 / timed(stream.sum)[0]
    # Two passes over the cells with five multiply-adds each, of which the first reads them from memory, and about 550
    # a period in the smoother.
    flops, traffic = 2 * 200 * (2 * 5 * 100 + 550) / rows[0].ours, 8 * 200 * 100 / rows[0].ours
    rows += [
        Row(
            "Arithmetic at the first shape",
            flops / 1e9,
            unit="GFLOP/s",
            note=f"{flops / peak:.0%} of the {peak / 1e9:.0f} of a large matmul",
        ),
        Row(
            "Data read at the first shape",
            traffic / 1e9,
            unit="GB/s",
            note=f"{traffic / bandwidth:.0%} of the {bandwidth / 1e9:.0f} of a large sum",
        ),
    ]
    return rows + _first_calls()
