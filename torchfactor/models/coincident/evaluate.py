"""Smooth at given parameters, and put the results into the units in which they are reported."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfactor.core.linalg import diagonal
from torchfactor.core.status import Status
from torchfactor.models.coincident.fit import CoincidentFit, Internal
from torchfactor.models.coincident.system import Indexes
from torchfactor.models.common.base import Context
from torchfactor.models.common.levels.problem import in_type
from torchfactor.models.common.levels.screening import Faults, warn_if_negative
from torchfactor.statespace.diffuse import augmented


def evaluate(
    problem: Indexes,
    point: Tensor,
    fixed: Tensor | None,
    context: Context,
    faults: Faults,
    outcome: tuple[Tensor, Tensor],
) -> CoincidentFit:
    """Build the fit. `fixed` has any known effects other than the levels, and `outcome` the iterations and status."""
    s, plan, sample = problem.structure, problem.blueprint, context.sample
    problem.at(point, fixed)
    (loglik, effects, effect_cov, _), rows = augmented.smooth(problem.system)
    variances, counts = diagonal(effect_cov), (~problem.observed.isnan()).sum(1)
    if fixed is not None:
        effects, variances = torch.cat([effects, fixed], 1), torch.cat([variances, fixed * torch.nan], 1)
    mean, unit = problem.mean[:, 0], problem.unit[:, 0]

    if context.model.standardize:
        sample = replace(sample, mean=torch.zeros_like(sample.mean), scale=torch.ones_like(sample.scale))
        sample.mean[:, s.columns], sample.scale[:, s.columns] = in_type(
            (mean * problem.weights, unit), sample.mean.dtype
        )
    else:
        owners = [series for series, _ in plan.effects[: problem.system.integrated]]
        freedom = counts - counts.new_tensor([owners.count(series) for series in range(s.n_series)])
        loglik = loglik - (freedom * unit.log()).sum(1)

    estimates = problem.estimates(rows)
    # The change of a cumulated series is not expected to keep its sign.
    signed = problem.observed.masked_fill(problem.rows.new_tensor(s.cumulated, dtype=torch.bool), -1)
    warn_if_negative(estimates.values, signed, s.names, faults.status == Status.OK)
    indexes, errors = (
        problem.within(part[..., plan.first_index_row :]) for part in (rows.mean, rows.variance.clamp_min(0).sqrt())
    )
    places = [series * problem.terms.shape[2] + term for series, term in plan.effects]
    tables = effects.new_zeros(2, len(effects), s.n_series * problem.terms.shape[2])
    tables[..., places] = torch.stack([effects, variances.sqrt()])
    internal = Internal(point, mean, unit, *tables.unflatten(2, (s.n_series, -1)))
    fit = CoincidentFit(
        **faults.common(replace(context, sample=sample), *outcome),
        **estimates._asdict(),
        **internal.reported(s, context.model.standardize),
        factors=indexes[..., : s.n_indexes],
        factor_errors=errors[..., : s.n_indexes],
        factor_changes=indexes[..., s.n_indexes :],
        factor_change_errors=errors[..., s.n_indexes :],
        loglik=loglik,
        n_observations=counts.sum(1),
        n_parameters=point.shape[1] + len(plan.effects),
        held=fixed is not None,
        _internal=internal,
    )
    return in_type(fit, sample.data.dtype)
