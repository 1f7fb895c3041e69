"""Monte Carlo sweeps: running cells in chunks, storing them, and summarising what is stored."""
