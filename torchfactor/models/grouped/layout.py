"""The panels as the kernel reads them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfactor.core.kernels.spec import LANES
from torchfactor.models.common.panels import Panels

_STRIP = 3 * LANES  # as in kernels/product.h


class Layout(NamedTuple):
    """Each panel by period and by series, so that both products with it read whole rows. Rows end in zeros.

    Series with gaps come first, and those with the same gaps are neighbours.
    """

    order: Tensor  # (panels, series) the series at each place
    gapped: Tensor  # (panels,) how many have gaps
    squares: Tensor  # (panels, series)
    by_period: Tensor  # (panels, time, series) zero where missing
    by_series: Tensor  # (panels, series, time)
    gaps_by_period: Tensor  # (panels, time, the most series with gaps) one where missing
    gaps_by_series: Tensor

    @classmethod
    def of(cls, panels: Panels) -> "Layout":
        values, observed = panels.values, panels.observed
        complete = panels.counts == panels.lengths[:, None]
        times = torch.arange(1, values.shape[1] + 1, dtype=values.dtype, device=values.device)
        keys = torch.zeros_like(panels.counts) if panels.balanced else times.sqrt() @ observed
        order, gapped = keys.masked_fill(complete, torch.inf).argsort(stable=True), (~complete).sum(1)
        ordered = values.gather(2, order[:, None].expand_as(values))
        first = order[:, None, : int(gapped.max())].expand(-1, values.shape[1], -1)
        gaps = _padded(panels.in_sample() - observed.gather(2, first), LANES)
        squares = _padded(panels.squares.gather(1, order))
        return cls(order, gapped, squares, _padded(ordered), _padded(ordered.mT), gaps, _padded(gaps.mT))


def _padded(rows: Tensor, multiple: int = _STRIP) -> Tensor:
    length = rows.shape[-1]
    return pad(rows, (0, -length % multiple if length else multiple)).contiguous()
