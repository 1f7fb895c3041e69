"""Everything that touches Hydra: its flags, override grammar, composition and launchers.

`hydra.main` is not used, because a sweep must know all its cells before the first one runs, and must go on
to a report after one has failed.
"""

import copy
import difflib
import re
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import yaml
from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, MissingMandatoryValue, OmegaConfBaseException

from torchfactor import __version__, conf
from torchfactor.core.errors import OptionError
from torchfactor.runs.changes import OLD_SPELLINGS, respelled

PACKAGED = Path(conf.__file__).parent
_CONFIG = "config"
# A command that touches none of these runs the quickstart.
_CHOICES = ("task", "experiment", "design", "model", "estimators", "data", "grid", "cells")
_TEXTS = {"data.path": r"[\d._]+", **dict.fromkeys(("data.start", "data.end", "start", "end", "period"), r"\d+\.\d+")}
_LOOSE_SWEEP = r"[^][{}'\",]+(,[^][{}'\",]+)+"


def parse_arguments(arguments: Sequence[str]) -> Namespace:
    """Read Hydra's flags, which may stand anywhere among the overrides."""
    parser = get_args_parser()
    if "--version" in arguments:
        print(f"torchfactor {__version__}")
        parser.exit()
    options, unknown = parser.parse_known_intermixed_args(arguments)
    unused = [name for name in ("config_path", "config_name", "experimental_rerun") if getattr(options, name)]
    if unknown or unused:
        flag = unknown[0] if unknown else "--" + unused[0].replace("_", "-")
        raise OptionError(f"there is no flag {flag}; options are set as key=value, and --help lists them")
    options.arguments = list(arguments)
    return options


class Composer:
    """Composes configs for one command line.

    Attributes:
        folders: the user's own folder of configs and code, if there is one.
        settings: the values given on the command line, by key.
        axes: the keys that it sweeps, with their values.
    """

    def __init__(self, options: Namespace) -> None:
        self.options = options
        self.folders = [] if options.config_dir is None else [Path(options.config_dir).resolve()]
        self.settings: dict[str, Any] = {}
        self.axes: dict[str, list[Any]] = {}
        self._lines: list[str] = []
        self._mappings: dict[str, Any] = {}
        self._composed: dict[tuple[str, ...], DictConfig] = {}

    def __enter__(self) -> Self:
        version.setbase("1.3")
        search_path = create_config_search_path("pkg://torchfactor.conf")
        for folder in self.folders:
            if not folder.is_dir():
                raise OptionError(f"--config-dir: there is no folder {folder}")
            search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
        GlobalHydra.instance().clear()
        self._hydra = Hydra.create_main_hydra2("torchfactor", search_path)
        self._loader = self._hydra.config_loader
        for line in self.options.overrides:
            self._read(line)
        if not any(re.split("[.@]", key.lstrip("+~"))[0] in _CHOICES for key in (*self.settings, *self.axes)):
            self._read("experiment=quickstart")
        return self

    def __exit__(self, *details: object) -> None:
        GlobalHydra.instance().clear()

    def _read(self, line: str) -> None:
        """Take in one override. Hydra's grammar has no accents or brackets outside quotes; paths and names do."""
        line = re.sub(r"^\+(?=experiment=)", "", line)  # Hydra's own guide writes presets so.
        key, equals, text = line.partition("=")
        if key in ("hydra.run.dir", "hydra.sweep.dir"):
            raise OptionError(f"{key} is not used; name the folder with out={text}")
        if text == "null" and key in ("task", "model", "design"):
            raise OptionError(f"{key} cannot be null; choose from: {', '.join(self.options_of(key))}")
        is_path = key == "out" and not re.match(r"['\"]|null$|.*\$\{", text)
        # As numbers, the folder 007 would be 7, and the month 2012.10 would be 2012.1.
        is_text = key in _TEXTS and re.fullmatch(_TEXTS[key], text)
        override = None if is_path or is_text else self._parse(line)
        if override is None and self.options.multirun and not is_path and re.fullmatch(_LOOSE_SWEEP, text):
            override = self._parse(f"{key}={','.join(_literal(part.strip()) for part in text.split(','))}")
        if override is None and equals:
            value = _loose_value(line, text)
            override = self._parse(f"{key}={_literal(value)}")
            if override is None and isinstance(value, dict):  # Its keys cannot be quoted for Hydra.
                self.settings[key.lstrip("+")] = self._mappings[key] = value
                return
        if override is None:
            raise OptionError(f"cannot read {line!r}: options are set as key=value")
        if not override.is_sweep_override():
            self.settings[key.lstrip("+")] = override.value()
            if key.rpartition(".")[2] in {old for _, old in OLD_SPELLINGS} and not key.startswith("~"):
                self._mappings[key] = override.value()  # Only the composed config shows whose option it is.
            else:
                self._lines.append(str(override.input_line))
        elif override.is_hydra_override() or not override.is_discrete_sweep():
            raise OptionError(f"{line} cannot be swept; give one value, or a list of values for a task's key")
        else:
            choices = (self._parse(f"value={text}") for text in override.sweep_string_iterator())
            self.axes[key] = [choice.value() for choice in choices if choice]
            if not self.axes[key]:
                raise OptionError(f"{line} gives no values; list them, as in {key}=a,b")

    def _parse(self, line: str) -> Override | None:
        try:
            return OverridesParser.create(config_loader=self._loader).parse_overrides([line])[0]
        except HydraException:
            return None

    def explain(self) -> bool:
        """Serve the flags that only print, such as --help; say whether there was one."""
        options, hydra, lines = self.options, self._hydra, [*self._lines, *self._first_choices()]
        with self._plain_errors():
            if options.help:
                options = Namespace(**vars(options) | {"overrides": lines if options.overrides else []})
                hydra.app_help(_CONFIG, get_args_parser(), options)
            elif options.hydra_help:
                hydra.hydra_help(_CONFIG, get_args_parser(), options)
            elif options.cfg:
                hydra.show_cfg(_CONFIG, lines, options.cfg, options.package, options.resolve)
            elif options.info:
                hydra.show_info(options.info, _CONFIG, lines)
            elif options.shell_completion:
                hydra.shell_completion(_CONFIG, options.overrides)
            else:
                return False
        return True

    def is_group(self, key: str) -> bool:
        """Say whether a key chooses a file, as `model` does, rather than a value."""
        return "." not in key.split("@")[0] and bool(self.options_of(key))

    def options_of(self, key: str) -> list[str]:
        """List the files of a group."""
        return self._loader.get_group_options(key.lstrip("+").split("@")[0])

    def _first_choices(self) -> list[str]:
        return [f"{key}={values[0]}" for key, values in self.axes.items() if self.is_group(key)]

    def typed(self, arguments: Sequence[str]) -> dict[str, Any]:
        """Return the values that a command line gives, by key, without composing it."""
        other = Composer(parse_arguments(arguments))
        other._loader = self._loader
        for line in other.options.overrides:
            other._read(line)
        return {key.lstrip("+~"): value for key, value in (other.settings | other.axes).items()}

    def nodes(self, **choices: str) -> dict[str, Any]:
        """Return the nodes of these files, as they are without the command line's settings."""
        config = self._load([f"{group}={name}" for group, name in choices.items()])
        return {group: OmegaConf.to_container(config[group], resolve=True) for group in choices}

    def base(self) -> DictConfig:
        """Return the config before any cell's settings, with Hydra's own node."""
        return self._compose(self._first_choices())

    def _compose(self, choices: Sequence[str]) -> DictConfig:
        if tuple(choices) not in self._composed:
            with self._plain_errors(choices):
                config = self._load([*self._lines, *choices])
                _update(config, self._mappings)
            self._composed[tuple(choices)] = config
        return self._composed[tuple(choices)]

    def _load(self, lines: Sequence[str]) -> DictConfig:
        return self._loader.load_configuration(_CONFIG, list(lines), RunMode.RUN)

    def resolve(self, settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return a cell's config as plain values, and the file chosen in each group."""
        groups = {key for key, value in settings.items() if isinstance(value, str) and self.is_group(key)}
        composed = self._compose([f"{key}={value}" for key, value in settings.items() if key in groups])
        with self._plain_errors():
            config = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
            OmegaConf.set_struct(config, True)
            _update(config, {key: value for key, value in settings.items() if key not in groups})
            plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        return plain, dict(composed.hydra.runtime.choices)

    @contextmanager
    def _plain_errors(self, choices: Sequence[str] = ()) -> Iterator[None]:
        try:
            yield
        except MissingMandatoryValue as error:
            raise OptionError(f"{error.full_key} needs a value: add {error.full_key}=...") from error
        except MissingConfigException as error:
            group, _, name = str(error.missing_cfg_file).rpartition("/")
            known = ", ".join(self.options_of(group)) if group else ""
            raise OptionError(f"there is no {group or 'config'} {name!r}; choose from: {known}") from error
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            text = str(error) or str(error.__cause__)
            if found := re.match(r"Could not override '(.+)'\.\nTo append", text):
                chosen = [line for line in self._lines if self.is_group(line.partition("=")[0])]
                raise _unknown_key(found[1], self._load([*chosen, *choices])) from error
            if found := re.match(r"Error merging override \+*([^=]+)=(\[.*)", text):
                raise OptionError(f"{found[1]} takes keys of its own, not the list {found[2]}") from error
            raise OptionError(re.sub(r"\n\s+(object|reference)_type=.*", "", text)) from error

    def launch(self, work: Callable[[int], Any], count: int, folder: Path, workers: int | None) -> list[Any]:
        """Call `work(number)` in each of `count` jobs of the chosen launcher; return the results."""
        config = copy.deepcopy(self.base())
        with open_dict(config):
            # Jobs compose again, from these overrides. Their work travels pickled, so they need no others.
            config.hydra.overrides.hydra = [f"hydra.sweep.dir={_literal(str(folder))}", "hydra.sweep.subdir=."]
            config.hydra.overrides.hydra.append(f"++hydra.job.env_set={_literal(dict(config.hydra.job.env_set))}")
            config.hydra.sweep.dir = str(folder)
            if workers and "n_jobs" in config.hydra.launcher:
                config.hydra.launcher.n_jobs = workers
        context = HydraContext(config_loader=self._loader, callbacks=Callbacks(config))
        launcher = Plugins.instance().instantiate_launcher(context, lambda _: work(HydraConfig.get().job.num), config)
        return [job.return_value for job in launcher.launch([[]] * count, initial_job_idx=0)]


def _update(config: DictConfig, settings: Mapping[str, Any]) -> None:
    for key, value in settings.items():
        parent, dot, option = key.lstrip("+").rpartition(".")
        option = respelled(OmegaConf.select(config, f"{parent}._target_") if dot else None, option)
        try:
            OmegaConf.update(config, parent + dot + option, value, force_add=key.startswith("+"))
        except (ConfigAttributeError, ConfigKeyError) as error:
            raise _unknown_key(key, config) from error


def _loose_value(line: str, text: str) -> Any:
    """Read a list or a mapping as YAML, which wants a space after each colon, and anything else as text."""
    if not text.startswith(("[", "{")):
        return text
    try:
        return yaml.safe_load(re.sub(r"""('[^']*'|"[^"]*")|:""", lambda found: found[1] or ": ", text))
    except yaml.YAMLError as error:
        raise OptionError(f"cannot read {line!r}: check its brackets and quotes") from error


def _literal(value: Any) -> str:
    """Write a value in the override grammar."""
    if isinstance(value, list):
        return f"[{','.join(map(_literal, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, bool | int | float) or value is None:
        return "null" if value is None else str(value)
    return QuotedString(str(value), Quote.single).with_quotes()


def flatten(node: Any, prefix: str = "") -> dict[str, Any]:
    """Turn nested dicts into one with dotted keys."""
    if not isinstance(node, dict) or not node:
        return {prefix: node} if prefix else {}
    parts = (flatten(value, f"{prefix}.{key}" if prefix else str(key)) for key, value in node.items())
    return {key: value for part in parts for key, value in part.items()}


def _unknown_key(key: str, config: DictConfig) -> OptionError:
    known = [name for name in flatten(OmegaConf.to_container(config)) if not name.startswith("hydra.")]
    groups = ["task", "experiment", "design", "model", "launcher"]
    close = [name for name in known if name.endswith(f".{key}")]
    close = close or difflib.get_close_matches(key, [*known, *groups], n=1, cutoff=0.75)
    hint = f"did you mean {close[0]}?" if close else "add --help to the command to list its keys"
    group = key.partition(".")[0]
    if group == "data" and not config.get("data"):
        hint = "to fit a file, add task=fit"
    elif not close and group in ("model", "design") and (chosen := OmegaConf.select(config, f"{group}._target_")):
        hint = f"{chosen.rpartition('.')[2]} has no such option, and --help lists those that it has"
    return OptionError(f"there is no key {key!r} in this command's config; {hint}")
