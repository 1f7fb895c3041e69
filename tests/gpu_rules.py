"""Run a step without data, to find what would fail or stall on a GPU."""

from collections import Counter

from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchfactor.core.trees import leaves, tree_map

# These wait for the host, loop over the batch, or raise for the whole batch.
FORBIDDEN = (
    "_linalg_check_errors",
    "_local_scalar_dense",
    "cholesky_inverse",
    "linalg_eig",
    "geqrf",
    "linalg_qr",
    "lstsq",
    "masked_select",
    "nonzero",
    "pinv",
    "svd",
)


class OperatorCount(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "aten" and not func.is_view:
            self.calls[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))


def run_without_data(function, *arguments):
    """Call a function on fake tensors of another device; return how often it called each operator."""
    mode = FakeTensorMode()
    fakes = tree_map(lambda tensor: mode.from_tensor(tensor.to("meta")), arguments)
    with mode, OperatorCount() as count:
        result = function(*fakes)
    assert {tensor.device.type for tensor in leaves(result)} == {"meta"}
    assert not [name for name in count.calls if any(word in name for word in FORBIDDEN)]
    return count.calls
