"""No module imports itself by way of others, whether for types, inside a function or at the top."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def find_cycle(imports):
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1]
    return None


@pytest.fixture(scope="module")
def imports():
    graph = grimp.build_graph("torchfactor", cache_dir=None, exclude_type_checking_imports=False)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


@pytest.mark.slow
def test_the_package_has_no_import_cycle(imports):
    assert find_cycle(imports) is None


def test_a_cycle_through_an_import_for_types_would_be_found(imports):
    # `board` needs `loop` only under TYPE_CHECKING.
    assert find_cycle(imports | {"torchfactor.core.loop": {"torchfactor.runs.board"}})
