"""The linear Gaussian model: filter, smoother and sampler."""
