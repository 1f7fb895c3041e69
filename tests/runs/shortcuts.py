"""Fixtures that spare a test's commands the work that has nothing to do with the test."""

import pickle
from pathlib import Path

import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository

ROOT = Path(__file__).parents[2]
_KEPT = {}


def _remembered(make, repository, key):
    """Keep what comes from the repository's own files. Unpickling copies a config much faster than OmegaConf does."""
    sources = tuple((source.scheme(), source.path) for source in repository.get_sources())
    if any(scheme == "file" and not Path(path).is_relative_to(ROOT) for scheme, path in sources):
        return make()
    if (sources, key) not in _KEPT:
        _KEPT[sources, key] = pickle.dumps(make())
    return pickle.loads(_KEPT[sources, key])


@pytest.fixture(autouse=True)
def remembered_configs(monkeypatch):
    """Read and merge each choice of config files once. A command's overrides are still parsed and applied."""
    load, merge = ConfigRepository.load_config, ConfigLoaderImpl._compose_config_from_defaults_list

    def loaded(self, config_path):
        return _remembered(lambda: load(self, config_path), self, config_path)

    def merged(self, defaults, repo):
        key = tuple((item.config_path, item.package, item.parent, item.primary) for item in defaults)
        return _remembered(lambda: merge(self, defaults, repo), repo, key)

    monkeypatch.setattr(ConfigRepository, "load_config", loaded)
    monkeypatch.setattr(ConfigLoaderImpl, "_compose_config_from_defaults_list", merged)


@pytest.fixture
def undrawn(monkeypatch):
    """Build the figures, but do not render them: that would take most of the time."""
    monkeypatch.setattr("torchfactor.runs.report._picture", lambda figure: "")


@pytest.fixture
def unplotted(monkeypatch, undrawn):
    """Leave out the figures of sweeps and backtests altogether."""
    monkeypatch.setattr("torchfactor.plots.sweeps.plot_sweep", lambda *_: None)
    monkeypatch.setattr("torchfactor.evaluation.backtest.result.BacktestResult.plot", lambda *_, **__: None)
