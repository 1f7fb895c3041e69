"""Timings against peers, run by scripts/bench."""
