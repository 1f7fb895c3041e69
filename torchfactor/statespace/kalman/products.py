"""The sums over series and over time of `collapsed.py`, as a CPU kernel for few factors; elsewhere matrix products.

With so few columns a product is bound by memory. The kernel reads the data once, with NaN for a mask.
"""

from pathlib import Path
from typing import Any

from torch import Tensor

from torchfactor.core.devices import allocate
from torchfactor.core.kernels.launch import Kernel

PRODUCTS = Kernel(
    [Path(__file__).parent / "kernels" / "products.h"],
    reals=("data", "pairs", "singles", "loadings", "noise", "apart", "gram", "cross"),
    sizes=("periods", "series", "over_time"),
    examples=[{"R": 2}],
    within=True,
)
# More factors' sums would not fit the registers, and fewer series not fill a vector.
_MOST_FACTORS, _FEWEST_SERIES = 5, 8


def suits(data: Tensor, n_factors: int) -> bool:
    """Say whether the kernel takes data (batch, time, series) of this shape and device."""
    return data.device.type == "cpu" and n_factors <= _MOST_FACTORS and data.shape[-1] >= _FEWEST_SERIES


def collapse(data: Tensor, loadings: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the packed C_t and the d_t of `Collapsed`, and the log likelihood of the data as pure noise."""
    (batch, periods, _), size = data.shape, loadings.shape[-1]
    pairs, singles = allocate(data, batch, size * (size + 1) // 2, periods), allocate(data, batch, size, periods)
    apart = data.new_empty(batch)
    _launch(data, pairs, singles, False, loadings=loadings.mT, noise=noise, apart=apart, gram=None, cross=None)
    return pairs.mT, singles.mT, apart


def accumulate(data: Tensor, means: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Sum packed second moments, and products of the means with the data, over each series' observed periods."""
    gram, cross = (data.new_empty(len(data), moments.shape[-1], data.shape[-1]) for moments in (second, means))
    _launch(data, second.mT, means.mT, True, loadings=None, noise=None, apart=None, gram=gram, cross=cross)
    return gram.mT, cross.mT


def _launch(data: Tensor, pairs: Tensor, singles: Tensor, over_time: bool, **others: Any) -> None:
    (_, periods, series), columns = data.shape, pairs.shape[1] + singles.shape[1]
    sizes = {"periods": periods, "series": series, "over_time": over_time}
    room = {"scratch": series * (columns + 2), "work": periods * series * columns}
    PRODUCTS({"R": singles.shape[1]}, data=data, pairs=pairs, singles=singles, **others, **sizes, **room)
