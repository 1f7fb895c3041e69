from tests.runs.shortcuts import remembered_configs, undrawn, unplotted  # noqa: F401
