"""The fused path: Warp kernels that share memory with torch, and the rule for when to use them."""
