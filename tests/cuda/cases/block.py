import dataclasses

from tests.cuda.budget import Budget
from tests.models.block.test_model import MODELS, simulate
from torchfactor import BlockFactor, Streams
from torchfactor.designs.block import BlockDesign

DESIGN = BlockDesign(n_periods=100, n_series=250, block_size=5)


def _balanced():
    model = dataclasses.replace(MODELS["uneven"], max_iter=6, tol=0.1)
    data = simulate(model, 3, 37)
    data[1, 5, 2] = float("nan")
    model.fit(data, device="cpu")
    model.fit(data[::2], device="cpu", callback=lambda progress: None)


def _general():
    model = dataclasses.replace(MODELS["crossed"], max_iter=2)
    data = simulate(model, 3, 37, missing=0.1)
    model.fit([data[0], data[1, :30], data[2]], device="cpu").factor_errors  # noqa: B018
    model.fit(data[:, :9], device="cpu")  # Its blocks are wider than it is long.


TINY = {"block_erm_balanced": _balanced, "block_erm": _general, "block_start": _general}


def _panels(missing):
    data = DESIGN.simulate(Streams.seeded(0, 2)).data
    return (data.masked_fill(Streams.seeded(1, 2).uniform(*data.shape[1:]) < missing, float("nan")),)


BUDGETS = [
    Budget("block", lambda: _panels(0), BlockFactor(DESIGN.blocks).fit, panels_moved=15),
    Budget("block with gaps", lambda: _panels(0.05), BlockFactor(DESIGN.blocks, max_iter=10).fit, panels_moved=15),
]
