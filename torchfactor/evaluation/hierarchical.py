"""Scores of hierarchical fits against the truth, as in section 4.2 of Ng, Moench and Potter (2008)."""

from typing import Any

import torch
from torch import Tensor

from torchfactor.designs.base import Simulation
from torchfactor.evaluation.metrics import trace_r2
from torchfactor.models.hierarchical import HierarchicalFit
from torchfactor.models.hierarchical.comparison import z_scores
from torchfactor.models.hierarchical.diagnostics import interval
from torchfactor.models.hierarchical.posterior import block_means


def hierarchy(fit: Any, simulation: Simulation, level: float = 0.9, by_block: bool = False) -> dict[str, Tensor]:
    """Score the factors at every level, the variance shares, and the coverage of bands of probability `level`.

    A correlation is that of an estimated factor with the best combination of its node's true factors. Any
    estimator gets `correlation`, for its first factor. Standardising changes the factors' units and means, so a
    fit to standardised data gets only `shape_coverage`, in which every draw of a path is standardised, and
    not `coverage` or `factor_var`. `by_block` adds each block's own correlations and shares.
    """
    truth = simulation.truth
    if "block_factors" not in truth or not hasattr(fit, "factors"):
        return {}
    scores = {"correlation": _correlation(fit.factors[..., :1], truth["factors"])}
    if not isinstance(fit, HierarchicalFit):
        return scores
    scores |= {"max_rhat": fit.max_rhat, "factor_ar": fit.posterior["factor_ar"][..., 0, :].sum(-1).mean((1, 2))}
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


def _correlation(estimate: Tensor, truth: Tensor) -> Tensor:
    return trace_r2(estimate, truth, centre=True).sqrt()


def _coverage(draws: Tensor, truth: Tensor, level: float, counted: Tensor | None = None) -> Tensor:
    """Return the share (batch,) of true values within the central interval of draws (batch, chains, draws, ...)."""
    ends = interval(draws.flatten(1, 2).movedim(1, -1), level)
    inside = ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).double()
    return (inside if counted is None else inside.where(counted, torch.nan)).flatten(1).nanmean(1)
