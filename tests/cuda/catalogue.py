"""Every kernel, a tiny use of each, and the work that has a budget on CUDA.

Each file in cases/ may define `TINY`, which maps a kernel's name to a function that launches it on the CPU, and
`BUDGETS`, a list of `Budget`s.
"""

import importlib
import pkgutil
from pathlib import Path

import torchfactor
from torchfactor.core.kernels.kernel import Kernel


def _kernels():
    found = {}
    for module in pkgutil.walk_packages(torchfactor.__path__, "torchfactor."):
        if module.name.split(".")[1] in ("core", "statespace", "models", "designs", "evaluation"):
            for value in vars(importlib.import_module(module.name)).values():
                if isinstance(value, Kernel):
                    assert found.setdefault(value.name, value) is value, f"two kernels are called {value.name}"
    return dict(sorted(found.items()))


KERNELS = _kernels()
_CASES = [
    importlib.import_module(f"tests.cuda.cases.{p.stem}") for p in sorted(Path(__file__).parent.glob("cases/*.py"))
]
TINY = {name: use for module in _CASES for name, use in getattr(module, "TINY", {}).items()}
BUDGETS = {budget.name: budget for module in _CASES for budget in getattr(module, "BUDGETS", ())}
