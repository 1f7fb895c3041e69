"""One cell, built: simulate some of its replications, fit every estimator to them, and score the fits."""

import inspect
import time
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchfactor import __version__
from torchfactor.core.errors import OptionError, TorchfactorError
from torchfactor.core.limits import MAX_BATCH_CELLS
from torchfactor.core.loop import Callback
from torchfactor.core.memory import panels_in_memory, total_memory
from torchfactor.core.random import Streams
from torchfactor.core.trees import leaves, tree_map
from torchfactor.designs.base import Simulation
from torchfactor.models.common.base import Model
from torchfactor.models.common.inputs import gather
from torchfactor.runs.build import accepts, build_callable, build_named
from torchfactor.runs.run import describe_device, fit_options
from torchfactor.runs.sweep.store import COLUMNS, Chunk, Scores

# On a CPU, chunks of more cells than this are no faster, and leave the cache.
_CPU_CELLS = 2**22
_LARGEST_CHUNK = {"cpu": 2**13, "cuda": 2**16}
# A fit's working memory, as a multiple of results that far outgrow the panel.
_COPIES_OF_RESULTS = 4


class Experiment:
    """A cell's design, estimators and metrics."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config, self.options = config, fit_options(config, _batch_size(config))
        self.device: torch.device = self.options["device"]
        self.design = build_named("design", config["design"])
        self.estimators = {
            name: build_named(f"estimator {name}", node, self.design) for name, node in config["estimators"].items()
        }
        self.metrics = [build_callable(node, self.design) for node in config["metrics"].values() if node]

    @cached_property
    def chunk_size(self) -> int:
        """The replications to fit at once."""
        if self.config["chunk_size"]:
            return self.config["chunk_size"]
        probe = self.simulate(range(1))
        cells = max(tensor.numel() for tensor in leaves((probe.data, dict(probe.inputs))))
        size = panels_in_memory(cells, self.device, self.options["dtype"], self.options["backend"])
        if self.device.type == "cpu":
            size = min(size, max(16, _CPU_CELLS // cells))
        size = min(size, _LARGEST_CHUNK[self.device.type], MAX_BATCH_CELLS // cells)
        for estimator in self.estimators.values():
            if isinstance(estimator, Model) and isinstance(probe.data, torch.Tensor) and probe.data.ndim == 3:
                labels = gather(probe.data, self.device, self.options["dtype"]).labels
                if kept := estimator._numbers_kept(labels, probe.data.shape[1]):
                    room = total_memory(self.device) // 2 // (self.options["dtype"].itemsize * _COPIES_OF_RESULTS)
                    size = min(size, min(room, kept[1]) // kept[0])
        return size // 16 * 16 or max(1, size)

    def simulate(self, span: range) -> Simulation:
        streams = Streams.seeded(self.config["seed"], span, self.device, self.options["dtype"])
        streams.fused = self.options["backend"] != "tensor"
        simulation = self.design.simulate(streams)
        if not isinstance(simulation, Simulation) or len(simulation.data) != len(span):
            raise OptionError("a design's simulate must return a Simulation with one panel per stream")
        return simulation

    def fit(self, name: str, simulation: Simulation, callback: Callback | None = None) -> Any:
        """Call an estimator with the inputs and options that its `fit` takes."""
        estimator = self.estimators[name]
        parameters = list(inspect.signature(estimator.fit).parameters)
        given = {parameters[0]: simulation.data} | {k: v for k, v in simulation.inputs.items() if k in parameters}
        sources = {**simulation.truth, "data": simulation.data, **simulation.inputs}
        for parameter, source in (self.config["estimators"][name].get("_inputs_") or {}).items():
            if source is not None and source not in sources:
                raise OptionError(f"_inputs_ names {source!r}, but the design gives {', '.join(sources)}")
            given[parameter] = sources.get(source)
        if not isinstance(estimator, Model):  # It might write into the panels that the next one gets.
            given = tree_map(torch.clone, given)
        offered = self.options | {"callback": callback}
        options = {key: value for key, value in offered.items() if accepts(estimator.fit, key)}
        try:
            return estimator.fit(given.pop(parameters[0]), **given, **options)
        except TorchfactorError as error:
            raise type(error)(f"estimator {name}: {error}") from error

    def score(self, fit: Any, simulation: Simulation, span: range, seconds: float | None = None) -> Scores:
        """Apply the metrics, and blank the replications that failed."""
        found: dict[str, Any] = {}
        for metrics in self.metrics:
            for name, values in metrics(fit, simulation).items():
                if name in found or name in COLUMNS:
                    raise OptionError(f"the name {name!r} of a metric is taken; rename it, or set its twin to null")
                found[name] = torch.as_tensor(values).detach().to("cpu", torch.float64, copy=True).numpy()
                if found[name].shape != (len(span),):
                    raise OptionError(f"metric {name!r} must give one number per replication")
        if seconds is not None:
            found["seconds"] = np.full(len(span), seconds / len(span))
            if hasattr(fit, "n_iter") and (steps := int(fit.n_iter.sum())):
                found["seconds_per_iteration"] = np.full(len(span), seconds / steps)
        problems = fit.problems() if hasattr(fit, "problems") else {}
        for values in found.values():
            values[list(problems)] = np.nan
        return Scores(found, {span[member]: reason for member, reason in problems.items()})

    def run(self, span: range, callbacks: Mapping[str, Callback] | None = None) -> Chunk:
        """Do all of it for these replications."""
        started = self._clock()
        simulation = self.simulate(span)
        working, scores, backends = self._clock() - started, {}, {}
        for name in self.estimators:
            before = self._clock()
            fit = self.fit(name, simulation, (callbacks or {}).get(name))
            seconds = self._clock() - before
            scores[name] = self.score(fit, simulation, span, seconds if self.config["timing"] else None)
            working, backends[name] = working + seconds, getattr(fit, "backend", None)
            del fit
        facts = {"device": describe_device(self.device), "backends": backends}
        versions = {"torchfactor": __version__, "torch": torch.__version__}
        timing = {"seconds": self._clock() - started, "simulating_and_fitting": working}
        return Chunk(span, scores, facts | versions | timing)

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


def _batch_size(config: dict[str, Any]) -> int:
    """Return the replications by which "auto" chooses a device: a whole job's, so that a resumed one chooses alike."""
    each = -(-config["replications"] // config["shards"])
    return min(each, config["chunk_size"] or each)
