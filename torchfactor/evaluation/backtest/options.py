"""The options of a backtest."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np

from torchfactor.core.errors import OptionError
from torchfactor.core.limits import MAX_HORIZON
from torchfactor.core.options import require_choice, require_flag, require_int, require_real
from torchfactor.data.calendar import Calendar


@dataclass(frozen=True)
class Options:
    """When to forecast, and from which data. `Backtest` describes the fields."""

    start: Any = None
    end: Any = None
    horizons: int | Sequence[int] = (1,)
    _: KW_ONLY
    window: int | None = None
    stride: int = 1
    refit_every: int | None = 1
    calendar: Calendar | None = None
    outliers: float | None = None
    screen_releases: bool = False
    min_observed: int = 10
    actual: str = "latest"
    level: float = 0.95

    def __post_init__(self) -> None:
        horizons: Any = [self.horizons] if isinstance(self.horizons, Integral) else self.horizons
        if not isinstance(horizons, Sequence | np.ndarray) or not len(horizons):
            raise OptionError(f"horizons must be a whole number or a list of them, not {self.horizons!r}")
        for horizon in horizons:
            require_int("each of horizons", horizon, -MAX_HORIZON, MAX_HORIZON)
        object.__setattr__(self, "horizons", tuple(sorted(set(map(int, horizons)))))
        for name, least in (("window", 2), ("refit_every", 1)):
            if getattr(self, name) is not None:
                require_int(name, getattr(self, name), least)
        if self.outliers is not None:
            require_real("outliers", self.outliers, 0, strict=True)
        if not isinstance(self.calendar, Calendar | None):
            raise OptionError(f"calendar must be a Calendar, not {self.calendar!r}")
        require_flag("screen_releases", self.screen_releases)
        require_int("stride", self.stride)
        require_int("min_observed", self.min_observed, 0)
        require_choice("actual", self.actual, ("latest", "first"))
        require_real("level", self.level, 0, 1, strict=True)
