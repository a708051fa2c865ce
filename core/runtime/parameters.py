"""A method's parameters, declared once for its dialog, its training, its model file and its docs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Union

from .errors import CrownwiseError

Range = tuple[float, float]
Settings = Mapping[str, Any]
# One value for every input, or one for each kind of input (`chm`, `photo`).
PerKind = Union[Any, Mapping[str, Any]]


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
    limits: Range = (-1e6, 1e6)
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


def settle(parameters: tuple[Parameter, ...], kind: str, given: Settings) -> dict[str, Any]:
    """A checked value for every parameter: the given one, or else its default for this kind of input."""
    if unknown := given.keys() - {parameter.name for parameter in parameters}:
        known = ", ".join(parameter.name for parameter in parameters)
        raise CrownwiseError(f"There is no parameter {min(unknown)}. The parameters are: {known}.")
    return {
        p.name: p.default_for(kind) if given.get(p.name) is None else p.checked(given[p.name])
        for p in parameters
    }
