from tests.models.contract import factor_panels
from torchfactor import StaticFactor
from torchfactor.core.eigen import leading_eigen
from torchfactor.core.linalg import inverse_and_logdet, pack, solve_packed
from torchfactor.models.common.components import principal_directions
from torchfactor.models.common.inputs import gather
from torchfactor.models.common.panels import screen, standardized_panels


def _standardize():
    data = factor_panels(3, 19, 11)
    given = gather(data, data.device, data.dtype)
    sample, moments, *_ = screen(data, given.lengths, given.labels, standardize=True, min_periods=2, fused=True)
    standardized_panels(sample, moments, True)


def _components():
    StaticFactor(2, max_iter=1).fit(factor_panels(3, 19, 11), device="cpu")
    principal_directions(factor_panels(3, 9, 70, missing=0), 3, True)


def _eigen():
    values = factor_panels(3, 30, 19, missing=0)
    leading_eigen(values.mT @ values, 9, fused=True)


def _solve():
    values = factor_panels(33, 9, 2, missing=0).unflatten(0, (3, 11))
    inverse_and_logdet(values.mT @ values, True)
    solve_packed(pack(values.mT @ values), values[:, :, 0], True)


TINY = {
    "small_systems": _solve,
    "screen_panel": _standardize,
    "standardize_panel": _standardize,
    "principal_components": _components,
    "leading_eigen": _eigen,
}
