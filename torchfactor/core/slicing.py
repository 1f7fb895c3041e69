"""How many batch members to work on at a time, so that intermediate tensors fit in cache or in memory."""

import torch

# Numbers in a slice's largest tensor. A CPU is fastest while that stays in cache, and a GPU when it has much to do.
BUDGETS = {
    "small cache": {"cpu": 2**19, "cuda": 2**26},
    "cache": {"cpu": 2**21, "cuda": 2**26},
    "memory": {"cpu": 2**24, "cuda": 2**27},
}


def slice_size(numbers: int, device: torch.device, within: str = "cache", multiple: int = 1) -> int:
    """Return the batch members to take at a time.

    Args:
        numbers: the size of one member's largest intermediate tensor.
        device: where the work is done.
        within: "small cache" for work with many intermediates, "cache", or "memory" where slicing only bounds the peak.
        multiple: the result is at least this, and a multiple of it, which keeps SIMD lanes full.
    """
    budget = BUDGETS[within]
    return max(1, budget.get(device.type, budget["cpu"]) // max(1, numbers) // multiple) * multiple
