"""Let the former name of a whole-number option go on working in calls, configs and saved fits."""

from typing import Any


class Unchosen(int):
    """A number that the caller did not choose: a default, or one that `dataclasses.replace` passes along."""


class FormerName:
    """The default of a dataclass field that reads and writes an earlier field, `current`.

    A value that is chosen under the former name wins, since a config may hold the current one beside it.
    """

    def __init__(self, current: str) -> None:
        self.current = current

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else Unchosen(getattr(instance, self.current))

    def __set__(self, instance: Any, value: Any) -> None:
        outranked = isinstance(value, Unchosen) and not isinstance(getattr(instance, self.current), Unchosen)
        if value is not self and value is not None and not outranked:
            object.__setattr__(instance, self.current, value)
