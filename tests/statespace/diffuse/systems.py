import torch

from torchfactor import Streams
from torchfactor.statespace.diffuse.sparse import Layout, Part, System


def random_system(batch, device, periods=7):
    """Make a small system in which every part has both fixed and driven entries, with data missing."""
    streams, layout = Streams.seeded("augmented", batch, device), Layout(states=3, rows=3, effects=2)
    count = 0
    for part in Part:
        rows, columns = layout.shape(part)
        for row in range(rows):
            for column in range(columns):
                variances = part in (Part.ADDED, Part.INITIAL) and column < layout.states
                if row == column or not variances:
                    layout.add(part, row, column, count, count % 3 - 1)
                    count += 1
    data = streams.normal(periods, 2).masked_fill(streams.uniform(periods, 2) < 0.2, torch.nan)
    return System(layout, data, streams.uniform(count) / 2 + 0.1, streams.uniform(periods, 2) + 0.2, 1, True)
