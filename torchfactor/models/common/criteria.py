"""The number of factors, from the eigenvalues of a panel (Bai and Ng 2002; Ahn and Horenstein 2013).

`residual[k]` is the sum of squares that k components leave, and `penalty` is Bai and Ng's g(N, T).
"""

import torch
from torch import Tensor

CRITERIA = ("icp1", "icp2", "icp3", "pcp1", "pcp2", "pcp3", "bic3", "er", "gr")


def choose_count(criterion: str, squares: Tensor, total: Tensor, lengths: Tensor, n_series: int) -> Tensor:
    """Choose each panel's number of factors (batch,). Bai and Ng's criteria may choose none.

    Args:
        criterion: one of `CRITERIA`.
        squares: (batch, most + 1) the leading components' sums of squares.
        total: (batch,) the panel's sum of squares.
        lengths: (batch,) periods.
        n_series: series.
    """
    most = squares.shape[-1] - 1
    counts = torch.arange(most + 1, device=squares.device)
    allowed = (lengths[:, None] - 3).clamp(1, most)
    least = 64 * torch.finfo(squares.dtype).eps * total[:, None]
    squares = squares.clamp_min(least)
    residual = (total[:, None] - torch.nn.functional.pad(squares.cumsum(-1), (1, 0))).clamp_min(least)
    if criterion in ("er", "gr"):  # Ahn and Horenstein (2013)
        sizes = squares if criterion == "er" else (squares / residual[:, 1:]).log1p()
        ratios = sizes[:, :-1] / sizes[:, 1:]
        return ratios.masked_fill(counts[1:] > allowed, -torch.inf).argmax(-1) + 1

    # Bai and Ng (2002), eq. 9
    periods = lengths[:, None].to(squares.dtype)
    cells, sides, shorter = periods * n_series, periods + n_series, periods.clamp_max(n_series)
    penalty = {
        "p1": sides / cells * (cells / sides).log(),
        "p2": sides / cells * shorter.log(),
        "p3": shorter.log() / shorter,
        "c3": (sides - counts) / cells * cells.log(),
    }[criterion[-2:]]
    residual = residual[:, :-1]
    scores = (
        residual.log() + counts * penalty
        if criterion[0] == "i"
        else residual + counts * penalty * residual.gather(1, allowed)
    )
    return scores.masked_fill(counts > allowed, torch.inf).argmin(-1)
