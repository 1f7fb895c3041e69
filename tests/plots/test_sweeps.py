import io

import pandas as pd
import pytest

from torchfactor.plots.sweeps import plot_sweep


def draw(keys):
    count = len(keys)
    figure = plot_sweep(keys, pd.Series(["_a$"] * count), pd.Series(range(count)), pd.Series([0.1] * count), "m$")
    figure.savefig(io.BytesIO(), format="png")
    return figure


@pytest.mark.slow
def test_a_grid_gets_a_panel_for_each_value_of_the_other_keys():
    figure = draw(pd.DataFrame({"kind": ["$", "$", "b", "b"], "n": [20, 10, 20, 10]}))
    assert [axis.get_title("left") for axis in figure.axes] == [r"kind=\$", "kind=b"]
    assert figure.axes[1].lines[0].get_xydata().tolist() == [[10, 3], [20, 2]]
    assert figure.axes[0].get_ylim()[0] < 0 and figure.axes[0].get_ylim()[1] > 3
    assert len(figure.legends[0].get_texts()) == 1


def test_cells_without_a_numeric_key_get_a_row_each():
    (axis,) = draw(pd.DataFrame({"label": ["Panel A", "Panel B"]})).axes
    assert [tick.get_text() for tick in axis.get_yticklabels()] == ["Panel A", "Panel B"]
