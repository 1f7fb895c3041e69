import torch
from scipy import stats

from torchfactor import Streams


def test_a_stream_is_splitmix64():
    state, expected = 1234567, []
    for _ in range(5):
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        bits = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
        expected.append((((bits ^ bits >> 31 ^ 2**63) >> 11) | 1) / 2**53)
    assert Streams(torch.tensor([1234567])).uniform(5)[0].tolist() == expected


def test_a_member_draws_the_same_numbers_in_any_batch(device):
    whole, part = Streams.seeded(3, 40, device), Streams.seeded(3, [31, 7], device)
    assert torch.equal(whole.normal(100, 50)[[31, 7]], part.normal(100, 50))
    assert torch.equal(whole.fork("a").uniform(3)[[31, 7]], Streams.seeded(3, [31, 7], device).fork("a").uniform(3))
    assert not torch.equal(part.fork("a").uniform(3), part.fork("b").uniform(3))


def test_draws_are_normal_and_uncorrelated_across_time_streams_and_seeds():
    draws, others = (Streams.seeded(seed, 500).normal(500) for seed in (0, 1))
    assert stats.kstest(draws.flatten(), "norm").pvalue > 1e-3
    for neighbours in (draws.roll(1, 0), draws.roll(1, 1), others):
        assert (draws * neighbours).mean().abs() < 4 / 500


def test_the_kernel_draws_the_same_bits():
    for dtype in (torch.float64, torch.float32):
        plain, fused = (Streams.seeded(5, 11, dtype=dtype) for _ in range(2))
        fused.fused = True
        for shape in [(3, 7), (), (0,), (1001,)]:
            assert torch.equal(plain.normal(*shape), fused.normal(*shape))
            assert torch.equal(plain.fork("a").uniform(*shape), fused.fork("a").uniform(*shape))
