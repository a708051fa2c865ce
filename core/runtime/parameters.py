"""A method's settings, declared once for its dialog, its training, its model file and its docs."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, TypeVar, Union

from .errors import CrownwiseError

Range = tuple[float, float]
# One value for every input, or one for each kind of input (`chm`, `photo`).
PerKind = Union[Any, Mapping[str, Any]]
SomeSettings = TypeVar("SomeSettings", bound="Settings")

_NO_LIMITS = (-1e6, 1e6)


@dataclass(frozen=True)
class Parameter:
    """A number, a switch, some text or one of `choices`; the type of `default` says which.

    A default of None is an optional number that the method otherwise works out for itself.
    `search` is what training explores: a range to draw starts from, or the choices to try.
    `limits` are hard bounds. `kinds` names the inputs to which it applies, if not all.
    """

    name: str
    label: str
    default: PerKind
    help: str
    unit: str = ""
    limits: Range = _NO_LIMITS
    search: PerKind = None
    choices: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()
    advanced: bool = False

    def applies_to(self, kind: str) -> bool:
        return not self.kinds or kind in self.kinds

    def default_for(self, kind: str) -> Any:
        return self.default.get(kind) if isinstance(self.default, Mapping) else self.default

    def search_for(self, kind: str) -> Any:
        search = self.search.get(kind) if isinstance(self.search, Mapping) else self.search
        return search if self.applies_to(kind) else None

    @property
    def type(self) -> type:
        """`float`, `int`, `bool` or `str`."""
        defaults = self.default.values() if isinstance(self.default, Mapping) else [self.default]
        return str if self.choices else next((type(value) for value in defaults if value is not None), float)

    def checked(self, value: Any) -> Any:
        """The value, if this parameter can take it."""
        if self.type in (float, int):
            low, high = self.limits
            if isinstance(value, bool) or not isinstance(value, (int, float)) or not low <= value <= high:
                unit = f" {self.unit}".rstrip()
                raise CrownwiseError(f"{self.name.upper()} must be a number from {low:g} to {high:g}{unit}.")
            return self.type(value)
        if not isinstance(value, self.type) or (self.choices and value not in self.choices):
            allowed = f"one of {', '.join(self.choices)}" if self.choices else f"of type {self.type.__name__}"
            raise CrownwiseError(f"{self.name.upper()} must be {allowed}.")
        return value


def setting(
    label: str,
    default: PerKind,
    help: str,
    *,
    unit: str = "",
    limits: Range = _NO_LIMITS,
    search: PerKind = None,
    choices: tuple[str, ...] = (),
    kinds: tuple[str, ...] = (),
    advanced: bool = False,
) -> Any:
    """Declares a field of `Settings`. The arguments are those of `Parameter`, whose name is the field's."""
    parameter = Parameter("", label, default, help, unit, limits, search, choices, kinds, advanced)
    return field(metadata={"parameter": parameter})


@dataclass(frozen=True)
class Settings:
    """A method's values. A subclass is a frozen dataclass whose every field is a `setting`."""

    @classmethod
    @functools.cache
    def parameters(cls) -> tuple[Parameter, ...]:
        return tuple(replace(each.metadata["parameter"], name=each.name) for each in fields(cls))

    @classmethod
    def from_dict(cls: type[SomeSettings], given: Mapping[str, Any], kind: str = "") -> SomeSettings:
        """The given values, checked. Those left out or None take their default for this kind of input."""
        values = {p.name: p.default_for(kind) for p in cls.parameters()}
        if unknown := given.keys() - values.keys():
            raise CrownwiseError(
                f"There is no parameter {min(unknown)}. The parameters are: {', '.join(values)}."
            )
        for parameter in cls.parameters():
            if given.get(parameter.name) is not None:
                values[parameter.name] = parameter.checked(given[parameter.name])
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """The values by name, for where names are data: dialogs, the search and model files."""
        return asdict(self)
