"""Find each block's main mode during the burn-in.

A block that holds several clusters of series has a mode for each cluster that its factor could follow. Chains cross
between them rarely, although one usually has nearly all the probability. So the chains start the block's last factor
at different principal components, and after each fifth of the burn-in but the last, all take the block from the chain
in which it has the highest likelihood. The last fifth separates them again.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchfactor.core.trees import repeat, tree_map
from torchfactor.models.common.components import principal_components
from torchfactor.models.common.panels import Panels
from torchfactor.models.hierarchical.state import State
from torchfactor.models.hierarchical.tree import Tree


def _lowest_blocks(tree: Tree) -> list[int]:
    return [node for node in range(len(tree.names)) if node not in tree.parents]


def dispersed(tree: Tree, panels: Panels, paths: Tensor, leaders: Tensor, chains: int) -> Tensor:
    """Repeat starting paths (batch, factors, time) for each chain, and give later chains later components."""
    paths = paths[:, None].repeat(1, chains, 1, 1)
    for node in _lowest_blocks(tree):
        members, size, last = tree.members[node], tree.sizes[node], tree.factor_rows[node][-1] - tree.n_series
        others = min(chains - 1, min(len(members), paths.shape[-1]) - size)
        if others < 1:
            continue
        block = Panels.of(panels.values[..., members], panels.lengths, panels.fused)
        components = principal_components(block, size + others)[0][..., size:].mT
        leader = panels.values.take_along_dim(leaders[:, None, last, None], -1).mT
        spread = (paths[:, :1, last].square().sum(-1) / panels.lengths[:, None]).sqrt()
        paths[:, 1 : others + 1, last] = components * spread.copysign(vecdot(components, leader))[..., None]
    return paths.flatten(0, 1)


def pooled(tree: Tree, state: State, chains: int) -> State:
    """Give each panel's chains each lowest block of the chain that fits it best, and the rest of the best overall.

    A block's `evidence` sums its log density given its parent and parameters, with its own factors integrated out.
    """
    batch, rows = state.evidence.shape
    device = state.evidence.device
    firsts = torch.arange(0, batch, chains, device=device)

    def best(evidence: Tensor) -> Tensor:
        return repeat(firsts + evidence.sum(-1).nan_to_num(-torch.inf).view(-1, chains).argmax(1), chains)[:, None]

    sources = best(state.evidence).repeat(1, rows)
    for node in _lowest_blocks(tree):
        members = torch.tensor([*tree.members[node], *tree.factor_rows[node]], device=device)
        sources[:, members] = best(state.evidence[:, members])
    return tree_map(lambda table: table[sources, torch.arange(rows, device=device)], state)
