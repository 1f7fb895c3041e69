"""Data-generating processes: they return panels together with the truth."""
