import torch
from scipy import stats

from torchfactor import Streams
from torchfactor.core.counter_random import branch, normal_at, try_gamma, uniform_at

KEYS = branch(Streams.seeded(0, 1).keys, torch.arange(20_000))


def test_slots_are_independent_and_have_their_distributions():
    normal, uniform = normal_at(KEYS[:, None], torch.arange(3)), uniform_at(KEYS, 3)
    assert stats.kstest(normal.flatten(), "norm").pvalue > 0.001
    assert stats.kstest(uniform, "uniform").pvalue > 0.001
    columns = torch.cat([normal, normal.square(), uniform[:, None], normal.roll(1, 0)], 1)
    assert (columns.T.corrcoef() - torch.eye(10)).abs().max() < 0.03


def test_valid_gamma_attempts_are_gamma_distributed():
    for shape in (1.0, 40.0):
        variates, valid = try_gamma(torch.tensor(shape, dtype=torch.float64), normal_at(KEYS, 0), uniform_at(KEYS, 1))
        assert valid.double().mean() > 0.945
        assert stats.kstest(variates[valid], stats.gamma(shape).cdf).pvalue > 0.001
