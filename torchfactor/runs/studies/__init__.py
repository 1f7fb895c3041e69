"""Studies on real data, which presets run through `task=study`."""
