"""Describe what a release lets programs and commands rely on, and find what a later version has lost of it.

To add a release's snapshot, run this from the root of a checkout of that release:

    python tests/release/surface.py tests/release/VERSION.json

A snapshot maps owners to their members, and is never written again. A result's owner is the way to get it, as in
`dynamic fit.forecast()`, so its class may move or be renamed.
"""

import dataclasses
import inspect
import json
import re
import sys
import warnings
from pathlib import Path
from pkgutil import resolve_name

from omegaconf import OmegaConf

import torchfactor
from torchfactor.runs.compose import Composer, flatten, parse_arguments

ROOT = Path(torchfactor.__file__).parent.parent
FITS = Path(__file__).parent.parent / "fixtures/fits_format_1"
HOOKS = ["cli.main", "runs.run.Run", "runs.board.Board", "core.loop.Progress"]
# Only a backtest calls the methods of these.
FORECASTERS = ("MeanForecast", "Autoregression", "FactorRegression", "SubsetSearch", "ModelForecast", "WeightedSum")
FORECASTERS += ("Factors",)


def named_paths():
    """List the public names, and the objects that the manual or a config names by their module."""
    files = [ROOT / "README.md", *ROOT.glob("docs/**/*.*"), *ROOT.glob("conf/**/*.yaml")]
    text = "\n".join(file.read_text() for file in files if file.suffix in (".md", ".py", ".yaml"))
    paths = {*torchfactor.__all__, *HOOKS, *re.findall(r"\btorchfactor\.([\w.]*\w)", text)}
    for module, names in re.findall(r"from torchfactor\.([\w.]+) import ([\w, ]+)", text):
        paths |= {f"{module}.{name.strip()}" for name in names.split(",")}
    return sorted(paths)


def arguments(function):
    """Write the arguments as Python does, with a bare `=` for a default."""
    signature = inspect.signature(function)
    kept = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in signature.parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(kept)).replace("Ellipsis", "").replace(" ", "")


def is_ours(item):
    return str(getattr(item, "__module__", "")).startswith("torchfactor")


def returned_class(method):
    """Return the class of ours that a method is annotated to return, unless it is public by its own name."""
    found = inspect.signature(method).return_annotation
    if isinstance(found, str):
        modules = [sys.modules[method.__module__], *(m for n, m in sys.modules.items() if n.startswith("torchfactor."))]
        found = next((vars(module)[found] for module in modules if found in vars(module)), None)
    return found if inspect.isclass(found) and is_ours(found) and found.__name__ not in torchfactor.__all__ else None


def describe_class(owner, cls, *, methods=True, depth=2):
    """Describe a class's public members, and the results of its methods."""
    bases = [base for base in cls.__mro__ if is_ours(base)]
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    found = {owner: []}
    for name in sorted(name for name in names if not name.startswith("_") or name in ("__len__", "__getitem__")):
        member = getattr(cls, name, None)
        if name.startswith("_") or not (inspect.isfunction(member) or inspect.ismethod(member)):
            found[owner].append(name)
        elif methods:
            found[owner].append(name + arguments(member))
            result = returned_class(member)
            if depth and result and not issubclass(cls, result) and not hasattr(result, "save"):
                found |= describe_class(f"{owner}.{name}()", result, depth=depth - 1)
    return found


def describe_path(path):
    item = resolve_name(f"torchfactor.{path}")
    if not inspect.isclass(item):
        return {path: [arguments(item)] if callable(item) else []}
    found = describe_class(path, item, methods=path not in FORECASTERS)
    if is_ours(item.__init__) or dataclasses.is_dataclass(item):
        found[path].insert(0, arguments(item))
    return found


def describe_fit(name):
    fit, owner = torchfactor.load(FITS / f"{name}.safetensors", "cpu"), f"{name} fit"
    fit = fit[-1] if fit.batched else fit
    found = describe_class(owner, type(fit))
    for field in dataclasses.fields(fit):
        value = getattr(fit, field.name)
        if dataclasses.is_dataclass(value) and field.name != "model" and not field.name.startswith("_"):
            found[f"{owner}.{field.name}"] = [f.name for f in dataclasses.fields(value) if not f.name.startswith("_")]
    results = {owner: fit} | ({f"{owner}.forecast()": fit.forecast(1)} if hasattr(fit, "forecast") else {})
    if name == "dynamic":
        frame = torchfactor.Panel(fit.to_frames()["fitted"])
        results[f"{owner}.news()"] = fit.news(frame, "gdp", fit.periods[-1] + 1)
    found[f"{owner}.plot_kinds"] = list(fit.plot_kinds)
    return found | {f"{key}.to_frames()": list(result.to_frames()) for key, result in results.items()}


def defaults(path):
    """Return those of a class's or a function's defaults that are plain values."""
    item = resolve_name(f"torchfactor.{path}")
    if not (dataclasses.is_dataclass(item) or inspect.isfunction(item)):
        return {}
    plain = str | int | float | tuple | None
    found = {p.name: p.default for p in inspect.signature(item).parameters.values() if isinstance(p.default, plain)}
    return json.loads(json.dumps(found))


def config_keys(*words):
    with Composer(parse_arguments(words)) as composer:
        config = OmegaConf.to_container(composer.base())
    return [key for key in flatten(config) if not key.startswith("hydra.") and not key.endswith("_target_")]


def lost(released, present):
    """List the released members that are gone, or that no longer take every call that they took."""
    now = {member.partition("(")[0]: member for member in present}
    pairs = ((member, now.get(member.partition("(")[0])) for member in released)
    return [f"{old} is now {new or 'gone'}" for old, new in pairs if new is None or not _compatible(old, new)]


def _compatible(old, new):
    if "(" not in old or "(" not in new:
        return ("(" in old) == ("(" in new)
    before, after = _parameters(old), _parameters(new)
    for position, was in enumerate(before.values()):
        if was.kind in (was.VAR_POSITIONAL, was.VAR_KEYWORD):
            if all(p.kind != was.kind for p in after.values()):
                return False
            continue
        now = after.get(was.name)
        if now is None or now.kind not in (was.kind, now.POSITIONAL_OR_KEYWORD):
            return False
        if was.kind != was.KEYWORD_ONLY and list(after).index(was.name) != position:
            return False
    required = [p for p in after.values() if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return all(p.name in before and before[p.name].default is p.empty for p in required)


def _parameters(member):
    listed = member.partition("(")[2][:-1].replace("=", "=0")
    return inspect.signature(eval(f"lambda {listed}: 0")).parameters


def snapshot():
    paths, shared = named_paths(), config_keys("task=check")
    targets = set(re.findall(r"_target_: torchfactor\.([\w.]+)", "".join(map(Path.read_text, ROOT.glob("conf/*/*")))))
    shared = [key for key in shared if key.split(".")[0] not in ("cases", "only", "panels", "task")]
    configs = {"task=check": config_keys("task=check")}
    for file in sorted(ROOT.glob("conf/*/*.yaml")):
        choice = f"{file.parent.name}={file.stem}"
        configs.setdefault(choice, [key for key in config_keys(choice) if key not in shared])
    common = configs["task=simulate"]
    configs |= {c: [key for key in keys if key not in common] for c, keys in configs.items() if c[:5] != "task="}
    owners = {path: describe_path(path) for path in paths}
    fits = {file.stem: describe_fit(file.stem) for file in sorted(FITS.glob("*.safetensors"))}
    return {
        "paths": {owner: " ".join(members) for part in owners.values() for owner, members in part.items()},
        "fits": {owner: " ".join(members) for part in fits.values() for owner, members in part.items()},
        "configs": {choice: "|".join(keys) for choice, keys in configs.items()},
        "defaults": {path: json.dumps(found) for path in sorted(targets) if (found := defaults(path))},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with Path(sys.argv[1]).open("x") as file:
        file.write(json.dumps(snapshot(), indent=0) + "\n")
