"""Scores of hierarchical fits against the truth, as in section 4.2 of Ng, Moench and Potter (2008)."""

from typing import Any

import torch
from torch import Tensor

from torchfactor.core.linalg import eye_like
from torchfactor.designs.base import Simulation
from torchfactor.evaluation.metrics import trace_r2
from torchfactor.models.hierarchical import HierarchicalFit
from torchfactor.models.hierarchical.comparison import z_scores
from torchfactor.models.hierarchical.diagnostics import interval
from torchfactor.models.hierarchical.posterior import block_means, params_of


def hierarchy(fit: Any, simulation: Simulation, level: float = 0.9, by_block: bool = False) -> dict[str, Tensor]:
    """Score the factors at every level, the variance shares, and the coverage of bands of probability `level`.

    A correlation is that of an estimated factor with the best combination of its node's true factors. Any
    estimator gets `correlation`, for its first factor. Standardising changes the factors' units and means, so a
    fit to standardised data gets only `shape_coverage`, in which every draw of a path is standardised, and
    not `coverage` or `factor_var`. `by_block` adds each block's own correlations and shares. Where a fit's leaders
    are not the design's, its bands are set against the true factors in the sign and unit of the fit's leaders.
    """
    truth = dict(simulation.truth)
    if "block_factors" not in truth or not hasattr(fit, "factors"):
        return {}
    scores = {"correlation": _correlation(fit.factors[..., :1], truth["factors"])}
    if not isinstance(fit, HierarchicalFit):
        return scores
    scores |= {
        "max_rhat": fit.max_rhat,
        "common_rhat": fit.common_rhat,
        "factor_ar": fit.posterior["factor_ar"][..., 0, :].sum(-1).mean((1, 2)),
    }
    if any(getattr(fit, name).shape != truth[name].shape for name in ("factors", "block_factors", "variance_shares")):
        return scores

    true_paths = truth["block_factors"].split(fit._tree.sizes[1:], -1)
    homes = [paths for paths in true_paths for _ in range(paths.shape[-1])]
    correlations = [_correlation(fit.block_factors[..., n, None], paths) for n, paths in enumerate(homes)]
    true_shares = block_means(fit._tree, truth["variance_shares"])
    scores |= {
        "block_correlation": torch.stack(correlations).mean(0),
        "share_error": (fit.block_variance_shares - true_shares).abs().mean((1, 2)),
        # A block without sub-blocks has a share of exactly zero at that level.
        "share_coverage": _coverage(fit.posterior["block_variance_shares"], true_shares, level, true_shares > 0),
    }
    pairs = [(fit.posterior[name], truth[name]) for name in ("factor_ar", "block_ar")]
    if all(draws.shape[3:] == true.shape[1:] for draws, true in pairs):
        draws, true = zip(*pairs, strict=True)
        scores["ar_coverage"] = _coverage(torch.cat(draws, 3), torch.cat(true, 1), level)
    truth = truth | _as_led(fit, truth)
    for prefix in ("", "block_"):
        paths = (z_scores(values[f"{prefix}factors"]) for values in (fit.posterior, truth))
        scores[f"{prefix}shape_coverage"] = _coverage(next(paths), next(paths), level)
    if not fit.model.standardize:
        scores["factor_var"] = fit.posterior["factor_var"][..., 0].mean((1, 2))
        scores["coverage"] = _coverage(fit.posterior["factors"], truth["factors"], level)
        scores["block_coverage"] = _coverage(fit.posterior["block_factors"], truth["block_factors"], level)
    if by_block:
        scores |= {f"correlation {name}": r for name, r in zip(fit.block_factor_names, correlations, strict=True)}
        for block, name in enumerate(fit.block_names):
            for column, source in enumerate(fit.levels[:-1]):
                scores[f"{source} share {name}"] = fit.block_variance_shares[:, block, column]
                scores[f"true {source} share {name}"] = true_shares[:, block, column]
    return scores


def _as_led(fit: HierarchicalFit, truth: dict[str, Tensor]) -> dict[str, Tensor]:
    """Combine each node's true factors so that the fit's leaders load on them, within the period, as in the fit.

    This is exact for one factor without lagged loadings. Otherwise other leaders are also another model.
    """
    tree, factors = fit._tree, fit._tree.shape[0]
    if fit.leader_rows is None or "parent_loadings" not in truth or truth["parent_loadings"].shape[-1] != factors:
        return {}
    true, paths = truth["parent_loadings"].clone(), torch.cat([truth["factors"], truth["block_factors"]], -1)
    fitted = params_of(fit.posterior).loadings[..., -factors:].mean((1, 2)).to(true)
    for rows in reversed(tree.factor_rows):
        own = slice(rows.start - tree.n_series, rows.stop - tree.n_series)
        leaders = fit.leader_rows[:, own, None].clamp_min(0)
        theirs, ours = (table.take_along_dim(leaders, 1)[..., : len(rows)] for table in (true, fitted))
        identified = (theirs.triu() == eye_like(theirs)).flatten(1).all(1)[:, None, None]
        change = torch.linalg.solve_triangular(theirs.where(identified, ours), theirs, upper=False)
        paths[..., own] = paths[..., own] @ change.mT
        true[:, rows.start : rows.stop] = change @ true[:, rows.start : rows.stop]
    return {"factors": paths[..., : tree.sizes[0]], "block_factors": paths[..., tree.sizes[0] :]}


def _correlation(estimate: Tensor, truth: Tensor) -> Tensor:
    return trace_r2(estimate, truth, centre=True).sqrt()


def _coverage(draws: Tensor, truth: Tensor, level: float, counted: Tensor | None = None) -> Tensor:
    """Return the share (batch,) of true values within the central interval of draws (batch, chains, draws, ...)."""
    ends = interval(draws.flatten(1, 2).movedim(1, -1), level)
    inside = ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).double()
    return (inside if counted is None else inside.where(counted, torch.nan)).flatten(1).nanmean(1)
