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

from torchfactor import __version__
from torchfactor.core.errors import OptionError

_CONFIG = "config"
# A command that touches none of these runs the quickstart.
_CHOICES = ("task", "experiment", "design", "model", "estimators", "data", "grid", "cells")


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
        settings: the values given on the command line, by key.
        axes: the keys that it sweeps, with their values.
    """

    def __init__(self, options: Namespace) -> None:
        self.options = options
        self.settings: dict[str, Any] = {}
        self.axes: dict[str, list[Any]] = {}
        self._lines: list[str] = []
        self._composed: dict[tuple[str, ...], DictConfig] = {}

    def __enter__(self) -> Self:
        version.setbase("1.3")
        search_path = create_config_search_path("pkg://torchfactor.conf")
        if self.options.config_dir is not None:
            folder = Path(self.options.config_dir).resolve()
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
        override = self._parse(line)
        key = override.get_key_element()
        if not override.is_sweep_override():
            self.settings[key.lstrip("+")] = override.value()
            self._lines.append(str(override.input_line))
        elif override.is_hydra_override() or not override.is_discrete_sweep():
            raise OptionError(f"{line} cannot be swept; give one value, or a list of values for a task's key")
        else:
            values = override.sweep_string_iterator()
            self.axes[key] = [self._parse(f"value={text}").value() for text in values]

    def _parse(self, line: str) -> Override:
        """Parse an override. Hydra's grammar has no accents or brackets outside quotes; paths and names do."""
        key, equals, text = line.partition("=")
        parser = OverridesParser.create(config_loader=self._loader)
        try:
            if key != "out" or not equals or text.startswith(("'", '"')) or "${" in text or text == "null":
                return parser.parse_overrides([line])[0]
        except HydraException as error:
            if not equals:
                raise OptionError(f"cannot read {line!r}: options are set as key=value") from error
        try:
            value = yaml.safe_load(text) if text.startswith(("[", "{")) else text
            return parser.parse_overrides([f"{key}={_literal(value)}"])[0]
        except (HydraException, yaml.YAMLError) as error:
            raise OptionError(f"cannot read {line!r}: check the key, and its value's brackets") from error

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
        return "." not in key.split("@")[0] and bool(self._options_of(key))

    def _options_of(self, key: str) -> list[str]:
        return self._loader.get_group_options(key.lstrip("+").split("@")[0])

    def _first_choices(self) -> list[str]:
        return [f"{key}={values[0]}" for key, values in self.axes.items() if self.is_group(key)]

    def base(self) -> DictConfig:
        """Return the config before any cell's settings, with Hydra's own node."""
        return self._compose(self._first_choices())

    def _compose(self, choices: Sequence[str]) -> DictConfig:
        if tuple(choices) not in self._composed:
            with self._plain_errors(choices):
                self._composed[tuple(choices)] = self._load([*self._lines, *choices])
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
            for key in (key for key in settings if key not in groups):
                try:
                    OmegaConf.update(config, key.lstrip("+"), settings[key], force_add=key.startswith("+"))
                except (ConfigAttributeError, ConfigKeyError) as error:
                    raise _unknown_key(key, config) from error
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
            known = ", ".join(self._options_of(group)) if group else ""
            raise OptionError(f"there is no {group or 'config'} {name!r}; choose from: {known}") from error
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            text = str(error) or str(error.__cause__)
            if found := re.match(r"Could not override '(.+)'\.\nTo append", text):
                chosen = [line for line in self._lines if self.is_group(line.partition("=")[0])]
                raise _unknown_key(found[1], self._load([*chosen, *choices])) from error
            raise OptionError(re.sub(r"\n\s+(object|reference)_type=.*", "", text)) from error

    def launch(self, work: Callable[[int], Any], count: int, folder: Path, workers: int | None) -> list[Any]:
        """Call `work(number)` in each of `count` jobs of the chosen launcher; return the results."""
        config = copy.deepcopy(self.base())
        with open_dict(config):
            # Jobs compose again, from these overrides. Their work travels pickled, so they need no others.
            config.hydra.overrides.hydra = [f"hydra.sweep.dir={_literal(str(folder))}", "hydra.sweep.subdir=."]
            config.hydra.overrides.hydra.append(f"++hydra.job.env_set={_literal(self._environment())}")
            config.hydra.sweep.dir = str(folder)
            if workers and "n_jobs" in config.hydra.launcher:
                config.hydra.launcher.n_jobs = workers
        context = HydraContext(config_loader=self._loader, callbacks=Callbacks(config))
        launcher = Plugins.instance().instantiate_launcher(context, lambda _: work(HydraConfig.get().job.num), config)
        return [job.return_value for job in launcher.launch([[]] * count, initial_job_idx=0)]

    def _environment(self) -> dict[str, str]:
        return dict(self.base().hydra.job.env_set)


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
    return OptionError(f"there is no key {key!r} in this command's config; {hint}")
