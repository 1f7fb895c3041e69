from tests.runs.shortcuts import remembered_configs, settled_memory, undrawn, unplotted  # noqa: F401
