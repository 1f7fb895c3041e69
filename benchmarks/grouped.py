"""Full model selection by `GroupedFactor`, against the same search in NumPy and against the number of series."""

import torch

from benchmarks.grouped_peer import select
from benchmarks.harness import CORES, Row, agreement, on_all_cores, timed
from torchfactor import GroupedFactor, Streams
from torchfactor.designs.grouped import GroupedDesign
from torchfactor.evaluation.grouped import match_groups

PANELS, PEER_PANELS, WIDE_PANELS = 160, 12 * CORES, 16


def run() -> list[Row]:
    model = GroupedFactor()
    data = GroupedDesign().simulate(Streams.seeded(0, max(PANELS, PEER_PANELS))).data
    seconds, fits = timed(lambda: model.fit(data, device="cpu"), repeats=2)
    ours = seconds / len(data)
    theirs, answers = on_all_cores(select, list(data[:PEER_PANELS].numpy()), repeats=2)

    groups, common, ranks, squares = zip(*answers, strict=True)
    fits = fits[:PEER_PANELS]
    sizes = [(int(fit.n_factors), sorted(fit.n_group_factors.tolist())) for fit in fits]
    same = torch.tensor([size == (r, sorted(own)) for size, r, own in zip(sizes, common, ranks, strict=True)])
    _, shared = match_groups(fits.groups, torch.stack([torch.from_numpy(labels) for labels in groups]), 4)
    # The two reach slightly different penalty scales, so a factor on the margin can go either way.
    agreement("the share of other choices", 1 - float(same.double().mean()), 0.1)
    agreement("the share of series placed otherwise", 1 - float(shared[same].sum() / fits.groups[same].numel()), 0.002)
    gap = float((fits.mean_squared_residual / torch.tensor(squares) - 1)[same].abs().max())
    note = f"the same model in {int(same.sum())} of {len(same)} panels; {agreement('residual squares', gap, 1e-4)}"

    wide = GroupedDesign(group_size=500).simulate(Streams.seeded(0, WIDE_PANELS)).data
    wider = timed(lambda: model.fit(wide, device="cpu"), repeats=2)[0] / WIDE_PANELS
    return [
        Row(
            "GroupedFactor, full selection, 150 periods x 150 series, per panel",
            ours,
            "NumPy with eigh",
            theirs,
            10,
            note=note,
        ),
        Row(
            "GroupedFactor, full selection, 150 periods x 1,500 series, per panel",
            wider,
            note=f"{wider / ours:.1f} times the time of 150 series",
        ),
    ]
