"""The search of `GroupedFactor` for one panel in NumPy, with principal components from `eigh`.

It tries the same candidates from the same kind of start, to the same tolerances, but makes no further starts.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.linalg import eigh

MAX_GROUPS, MAX_RANK, SMALLEST = 4, 8, 5
SCALE_TOL, ROUGH_TOL, CLOSE_TOL, FINAL_TOL, NEAR = 1e-2, 2e-3, 1e-4, 1e-6, 0.01


class Data(NamedTuple):
    values: np.ndarray  # zero where missing
    observed: np.ndarray
    patterns: list[tuple[np.ndarray, np.ndarray]]  # the rows and columns of series that miss the same periods


class Fit(NamedTuple):
    pic: float
    squares: float
    groups: np.ndarray
    ranks: list[int]
    common: np.ndarray  # (time, r), orthonormal
    spaces: list[np.ndarray]  # each group's leading directions
    shared: np.ndarray  # the common factors' part of the fit
    own: np.ndarray  # the group factors' part


def leading(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    size = len(matrix)
    values, vectors = eigh(matrix, subset_by_index=(size - min(count, size), size - 1), check_finite=False)
    return values[::-1], vectors[:, ::-1]


def components(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading sums of squares and unit paths, from the smaller Gram matrix."""
    if values.shape[0] <= values.shape[1]:
        return leading(values @ values.T, count)
    squares, directions = leading(values.T @ values, count)
    return squares, values @ directions / np.sqrt(squares)


def price(periods: int, size: Any, scale: float) -> Any:
    return scale * (periods + size) * np.log(periods * size)


def step(data: Data, fit: Fit, scale: float, free: bool, first: bool) -> Fit:
    """Impute, take principal components, price the ranks, and move each series to its best group."""
    periods, series = data.values.shape
    filled = np.where(data.observed, data.values, fit.shared + fit.own)
    common = fit.common
    if common.shape[1] and not first:
        common = components(filled - fit.own, common.shape[1])[1]
    rest = filled - common @ (common.T @ filled)
    spaces, ranks = [], list(fit.ranks)
    for group, rank in enumerate(fit.ranks):
        part = rest[:, fit.groups == group]
        squares, paths = components(part, MAX_RANK if free else rank)
        spaces.append(paths)
        if free:
            ranks[group] = int(np.clip((squares > price(periods, part.shape[1], scale)).sum(), 1, part.shape[1] // 2))

    regressors = [np.hstack([common, paths[:, :rank]]) for paths, rank in zip(spaces, ranks, strict=True)]
    loadings, explained = [], np.empty((series, len(ranks)))
    for group, factors in enumerate(regressors):
        cross = factors.T @ data.values
        loadings.append(cross.copy())
        for rows, columns in data.patterns:
            loadings[-1][:, columns] = np.linalg.solve(factors[rows].T @ factors[rows], cross[:, columns])
        explained[:, group] = (loadings[-1] * cross).sum(0)
    groups, losses = explained.argmax(1), explained.max(1) - explained[np.arange(series), fit.groups]
    for group, rank in enumerate(ranks):
        members = np.flatnonzero(fit.groups == group)
        groups[members[losses[members].argsort()[: max(rank, SMALLEST)]]] = group

    count = common.shape[1]
    spread = np.vstack([found[count:] * (groups == group) for group, found in enumerate(loadings)])
    own = np.hstack([factors[:, count:] for factors in regressors]) @ spread
    shared = common @ sum(found[:count] * (groups == group) for group, found in enumerate(loadings))
    squares = data.observed.sum() - series - explained[np.arange(series), groups].sum()
    sizes = np.bincount(groups)
    penalty = count * price(periods, series, scale) + np.dot(ranks, price(periods, sizes, scale))
    return Fit((squares + penalty) / data.values.size, squares, groups, ranks, common, spaces, shared, own)


def estimate(data: Data, fit: Fit, scale: float, tol: float, free: bool = True, fresh: bool = True) -> Fit:
    previous = np.inf
    for number in range(500 if tol == FINAL_TOL else 50):
        fit = step(data, fit, scale, free, fresh and number == 0)
        if abs(previous - fit.pic) < tol * fit.pic:
            break
        previous = fit.pic
    return fit


def starts(data: Data) -> list[Fit]:
    """Cluster the leading eigenvectors of the normalised squared correlations into 1, 2, ... groups."""
    periods, series = data.values.shape
    unit = data.values / np.linalg.norm(data.values, axis=0)
    affinity = np.square(unit.T @ unit)
    np.fill_diagonal(affinity, 1 / series)
    degrees = affinity.sum(0) ** -0.5
    vectors = leading(affinity * degrees * degrees[:, None], MAX_GROUPS)[1]
    found, zero = [], np.zeros_like(data.values)
    for count in range(1, MAX_GROUPS + 1):
        points = vectors[:, :count] / np.linalg.norm(vectors[:, :count], axis=1, keepdims=True)
        groups = vq(points, kmeans(points, count, iter=4, seed=0)[0])[0] if count > 1 else np.zeros(series, int)
        sizes = np.bincount(groups)
        if sizes.min() >= 2:
            ranks = np.minimum(sizes, MAX_RANK).tolist()
            found.append(Fit(np.inf, np.inf, groups, ranks, np.empty((periods, 0)), [], zero, zero))
    return found


def with_common_factor(fit: Fit) -> Fit:
    """Add the direction that the groups' spaces share most."""
    sizes = np.bincount(fit.groups)
    weighted = [
        s * n**0.25 * np.linspace(1, 0.8, MAX_RANK)[: s.shape[1]] for s, n in zip(fit.spaces, sizes, strict=True)
    ]
    return fit._replace(common=np.hstack([fit.common, components(np.hstack(weighted), 1)[1]]))


def select(panel: np.ndarray) -> tuple[np.ndarray, int, list[int], float]:
    """Return the groups, the numbers of common and group factors, and the mean squared residual."""
    observed = ~np.isnan(panel)
    values = np.nan_to_num((panel - np.nanmean(panel, 0)) / np.nanstd(panel, 0, ddof=1))
    alike: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(~observed.all(0)):
        alike.setdefault(observed[:, column].tobytes(), []).append(int(column))
    data = Data(values, observed, [(observed[:, columns[0]], np.array(columns)) for columns in alike.values()])

    firsts = starts(data)
    scale, fits = estimate(data, firsts[-1], 0.0, SCALE_TOL, free=False).pic, []
    for first in firsts:
        fits.append(estimate(data, first, scale, ROUGH_TOL))
        while fits[-1].common.shape[1] < MAX_RANK and (len(first.ranks) > 1 or fits[-1].ranks == [MAX_RANK]):
            fits.append(estimate(data, with_common_factor(fits[-1]), scale, ROUGH_TOL))
            if fits[-1].pic >= fits[-2].pic * (1 - CLOSE_TOL):
                break
    lowest = min(fit.pic for fit in fits)
    near = [estimate(data, fit, scale, CLOSE_TOL, fresh=False) for fit in fits if fit.pic <= lowest * (1 + NEAR)]
    best = estimate(data, min(near, key=lambda fit: fit.pic), 0.0, FINAL_TOL, free=False, fresh=False)
    return best.groups, best.common.shape[1], best.ranks, best.squares / panel.size
