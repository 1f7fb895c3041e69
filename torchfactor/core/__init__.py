"""Devices, random streams, errors, batched linear algebra, kernels and the iteration loop."""
