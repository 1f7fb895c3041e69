"""Tests of standardised innovations, for every series of every panel at once.

Source: Ljung and Box (1978), whose Q is `portmanteau`, and Jarque and Bera (1987), whose statistic is `normality`.
"""

from typing import NamedTuple, Self

import pandas as pd
import torch
from torch import Tensor

from torchfactor.models.common.summary import frame


class _Statistics(NamedTuple):
    n: Tensor
    mean: Tensor
    variance: Tensor
    lags: Tensor
    ljung_box: Tensor
    ljung_box_p: Tensor
    jarque_bera: Tensor
    jarque_bera_p: Tensor


class InnovationTests(_Statistics):
    """A tuple of statistics, each (series,). Small p-values speak against the model."""

    series: pd.Index

    @classmethod
    def of(cls, innovations: Tensor, lags: int, series: pd.Index) -> Self:
        """Test (..., time, series), with gaps closed up, for autocorrelation and for non-normality.

        A series is tested at no more lags than a quarter of its innovations.
        """
        order = innovations.isnan().to(torch.uint8).argsort(dim=-2, stable=True)
        values = innovations.gather(-2, order)
        count, mean = (~values.isnan()).sum(-2).to(values.dtype), values.nanmean(-2)
        centred = (values - mean[..., None, :]).nan_to_num(0.0)
        variance, third, fourth = (centred.pow(power).sum(-2) / count for power in (2, 3, 4))
        used = (count // 4).clamp(1, lags)
        portmanteau = torch.zeros_like(mean)
        for lag in range(1, min(lags, values.shape[-2] // 4 + 1) + 1):
            correlation = (centred[..., lag:, :] * centred[..., :-lag, :]).sum(-2) / (count * variance)
            portmanteau += (count * (count + 2) * correlation.square() / (count - lag)).where(lag <= used, 0)
        normality = count / 6 * (third.square() / variance**3 + (fourth / variance**2 - 3).square() / 4)
        tail = torch.special.gammaincc(used / 2, portmanteau / 2)
        tests = cls(count, mean, variance, used, portmanteau, tail, normality, (-normality / 2).exp())
        tests.series = series
        return tests

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Return one table with a row per series. That of a batch has the panel as its outer row label."""
        rows = self.series
        if self.n.ndim == 2:
            rows = pd.MultiIndex.from_product([range(len(self.n)), rows.to_flat_index()], names=["panel", rows.name])
        table = frame(torch.stack(self, -1).flatten(0, -2), rows, self._fields)
        return {"innovation_tests": table.astype({"n": int, "lags": int})}
