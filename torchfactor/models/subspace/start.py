"""Starting values for likelihood methods, from the subspace estimate of Kapetanios (2002)."""

import torch
from torch import Tensor

from torchfactor.core.linalg import orthonormalise
from torchfactor.models.common.components import normalised, principal_components, principal_directions
from torchfactor.models.common.panels import Panels
from torchfactor.models.subspace.regression import Method, choose_ridge, states
from torchfactor.models.subspace.system import estimate_system
from torchfactor.models.subspace.weights import estimate_weights

_METHOD = Method(past=1, future=1)


def starting_factors(panels: Panels, n_factors: int) -> Tensor:
    """Estimate each period's own factors (batch, time, n_factors), orthogonal and of unit mean square.

    Subspace factors predict a period from its past. So the period's series, with zeros in their gaps, are
    projected on the subspace loadings instead. A panel with too few periods, or too few predictable
    directions, gets its principal components. Factors beyond the data's rank are zero.
    """
    values, lengths = panels.values, panels.lengths
    count = min(n_factors, *values.shape[1:])
    if values.shape[1] < count + 2:
        return _padded(principal_components(panels, count)[0], n_factors)
    spans = lengths.clamp_min(count + 2)
    weights = estimate_weights(values, spans, choose_ridge(values, spans, 1), _METHOD, count, panels.fused)
    predictions = states(values, weights.matrix)[:, :-1]
    scores = values @ orthonormalise(estimate_system(values, spans, predictions, _METHOD, panels.fused).loadings)
    squares, rotation = principal_directions(scores, count, panels.fused)
    factors, _ = normalised(scores @ rotation, rotation, squares, lengths)
    sound = (lengths == spans) & (factors.square().sum(1) > 0).all(-1)
    if not sound.all():
        factors = factors.where(sound[:, None, None], principal_components(panels, count)[0])
    return _padded(factors, n_factors)


def _padded(factors: Tensor, n_factors: int) -> Tensor:
    return torch.nn.functional.pad(factors, (0, n_factors - factors.shape[-1]))
