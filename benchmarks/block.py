"""`BlockFactor` against a NumPy ERM that uses the Woodbury identity and fits one panel at a time on every core."""

import functools
from typing import Any

import numpy as np
from scipy import linalg

from benchmarks.harness import Row, agreement, on_all_cores, timed

PERIODS, SERIES, BLOCK_SIZE, BATCH, SAMPLE = 100, 250, 5, 960, 40
PEER = "NumPy ERM with Woodbury"


def peer(data: np.ndarray, max_iter: int = 2000, tol: float = 1e-4) -> tuple[int, np.ndarray]:
    """Return the iterations and all factors, the common one first, for consecutive blocks of equal size."""
    x = (data - data.mean(0)) / data.std(0, ddof=1)
    periods, series = x.shape
    rows, blocks = np.arange(series), series // BLOCK_SIZE
    own, identity, variance = 1 + rows // BLOCK_SIZE, np.eye(blocks + 1), (x * x).mean(0)

    common = linalg.eigh(x @ x.T, subset_by_index=[periods - 1] * 2, check_finite=False)[1][:, 0] * periods**0.5
    loadings = np.zeros((series, blocks + 1))
    loadings[:, 0] = x.T @ common / periods
    residuals = (x - np.outer(common, loadings[:, 0])).reshape(periods, blocks, -1).transpose(1, 0, 2)
    values, vectors = np.linalg.eigh(residuals.mT @ residuals / periods)
    loadings[rows, own] = (vectors[..., -1] * np.sqrt(values[:, -1:])).ravel()
    noise = np.maximum(variance - (loadings**2).sum(1), 0.01 * variance)

    def expect() -> tuple[np.ndarray, np.ndarray]:
        weighted = loadings / noise[:, None]
        covariance = np.linalg.inv(identity + loadings.T @ weighted)
        return x @ weighted @ covariance, covariance

    n_iter, angle = 0, np.inf
    while n_iter < max_iter and angle >= tol:
        factors, covariance = expect()
        second, cross = covariance + factors.T @ factors / periods, x.T @ factors / periods
        # Every series' 2 x 2 regression at once.
        a, b, d, u, v = second[0, 0], second[0, own], second[own, own], cross[:, 0], cross[rows, own]
        on_common, on_block = np.array([d * u - b * v, a * v - b * u]) / (a * d - b * b)
        loadings[:, 0], loadings[rows, own] = on_common, on_block
        noise = np.maximum(variance - on_common * u - on_block * v, 1e-6 * variance)
        latest = factors[:, 0]
        angle = np.arccos(min(1, abs(latest @ common) / np.sqrt((latest @ latest) * (common @ common))))
        n_iter, common = n_iter + 1, latest
    return n_iter, expect()[0]


def _case(batch: int, series: int, block_size: int) -> tuple[Any, Any]:
    """Return the paper's panels and a function that fits them."""
    # The peer's processes import this module, and have no use for torch.
    from torchfactor import BlockFactor, Streams
    from torchfactor.designs.block import BlockDesign

    design = BlockDesign(n_periods=PERIODS, n_series=series, block_size=block_size)
    data = design.simulate(Streams.seeded(0, batch)).data

    def fit(backend: str = "auto", **options: Any) -> Any:
        return BlockFactor(design.blocks, stopping="angle", **options).fit(data, device="cpu", backend=backend)

    return data, fit


def _against_peer(data: Any, fit: Any, **options: Any) -> tuple[float, float, str]:
    seconds, fits = timed(lambda: fit(**options))
    theirs, results = on_all_cores(functools.partial(peer, **options), list(data[:SAMPLE].numpy()), repeats=3)
    counts, factors = map(np.array, zip(*results, strict=True))
    ours = np.concatenate([fits.factors[:SAMPLE].numpy(), fits.block_factors[:SAMPLE].numpy()], -1)
    signs = np.sign((ours * factors).sum(1, keepdims=True))
    agreement("iterations", np.abs(counts - fits.n_iter[:SAMPLE].numpy()).max(), 0)
    note = agreement("factors", np.abs(ours - signs * factors).max(), 1e-6)
    return seconds / len(data), theirs, f"{fits.n_iter.double().mean():.0f} iterations; {note}"


def _per_iteration(series: int, block_size: int, backend: str, batch: int) -> float:
    """Time iterations by the difference between two fits, which leaves out their start and end."""
    _, fit = _case(batch, series, block_size)
    extra = 100 if backend == "fused" else 10
    short, long = (timed(functools.partial(fit, backend, max_iter=n, tol=0), 2)[0] for n in (1, 1 + extra))
    return (long - short) / extra / batch


def run() -> list[Row]:
    data, fit = _case(BATCH, SERIES, BLOCK_SIZE)
    shape = f"T={PERIODS}, n={SERIES}, blocks of {BLOCK_SIZE}"
    ours, theirs, note = _against_peer(data, fit)
    rows = [Row(f"Block ERM, {shape}: whole fit by the paper's rule, per panel", ours, PEER, theirs, 30, note=note)]
    (ours_short, theirs_short, _), (ours, theirs, note) = (_against_peer(data, fit, max_iter=n, tol=0) for n in (1, 51))
    each = (ours - ours_short) / 50, (theirs - theirs_short) / 50
    rows.append(Row(f"Block ERM, {shape}: per panel and iteration", each[0], PEER, each[1], 30, note=note))
    # A panel of 250 series fits a core's cache and one of 2,500 does not, so the kernel is also timed beyond.
    cases = [("fused", size, (250, 2_500)) for size in (2, 50, 125)]
    for backend, block_size, widths in [("fused", 5, (250, 2_500, 10_000)), *cases, ("tensor", 5, (250, 2_500))]:
        times = [_per_iteration(n, block_size, backend, 40_000 // n) for n in widths]
        growth = ", ".join(f"{1e9 * time / n:,.1f} ns at n={n:,}" for n, time in zip(widths, times, strict=True))
        work = f"Block ERM, n=2,500, blocks of {block_size}, {backend} path: per panel and iteration"
        rows.append(Row(work, times[1], note=f"per series: {growth}"))
    return rows
