import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.gpu_rules import OperatorCount
from torchfactor import Status
from torchfactor.core.loop import iterate


def shrink(rates, state):
    return state * rates, 1 + state


@pytest.mark.slow
@given(st.lists(st.floats(0.01, 0.99) | st.just(float("nan")), min_size=1, max_size=12))
def test_each_panel_stops_as_it_would_alone(rates):
    rates, seen = torch.tensor(rates, dtype=torch.float64), []
    together = iterate(shrink, rates, torch.ones_like(rates), max_iter=30, tol=1e-4, callback=seen.append)
    for member, rate in enumerate(rates.split(1)):
        alone = iterate(shrink, rate, torch.ones_like(rate), max_iter=30, tol=1e-4)
        assert (together.n_iter[member], together.status[member]) == (alone.n_iter, alone.status)
        assert (alone.status == Status.NUMERICAL_FAILURE) == rate.isnan()
        assert rate.isnan() or torch.isclose(together.state[member], rate**alone.n_iter)
    assert torch.equal(seen[-1].converged, together.status == Status.OK)
    assert len(seen) == together.n_iter.max()


@pytest.mark.slow
def test_finished_panels_are_dropped_and_the_device_is_read_once_an_iteration():
    rates, sizes = torch.tensor([0.01] * 6 + [0.999] * 2), []

    def step(rates, state):
        sizes.append(len(state))
        return shrink(rates, state)

    with OperatorCount() as count:
        outcome = iterate(step, rates, torch.ones(8), max_iter=20, tol=1e-5)
    assert (sizes[0], sizes[-1]) == (8, 2)
    assert outcome.status.tolist() == [Status.OK] * 6 + [Status.MAX_ITER] * 2
    assert count.calls["_local_scalar_dense"] == 20 and not count.calls["nonzero"]


def test_a_tolerance_of_zero_runs_every_iteration():
    outcome = iterate(shrink, torch.ones(2), torch.ones(2), max_iter=7, tol=0)
    assert outcome.n_iter.tolist() == [7, 7]
