"""The precision-based smoother and sampler."""
