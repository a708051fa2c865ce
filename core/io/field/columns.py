"""Which column of a table serves which role, by its heading or by the user's word."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...runtime.errors import listing
from ...runtime.job import Job
from ..features import Layer
from .headings import Heading, read_heading
from .vocabulary import ROLES, TELLING, UNIT_SIZES

# Our own fields, and the names that release 1.0.0 knew, come before any other.
_FIRST = ("dbh_cm", "height_m", "crown_d_m", "crown_m2", "species", "plot", "dbh", "diameter_cm", "height")
_SIZES_OF_A_STEM = ("dbh", "diameter", "girth")
_SAME_SIZE = 1e-4


@dataclass(frozen=True)
class TreeColumns:
    """What the user says of a layer: field `names` by role, the size of its units, and the `census` to take."""

    names: Mapping[str, str | None] = field(default_factory=dict)
    cm_per_unit: float | None = None
    metres_per_unit: float | None = None
    census: int | None = None


class Column(NamedTuple):
    """`is_chosen` where the user named it, rather than its heading."""

    name: str
    heading: Heading
    is_chosen: bool = False


class Columns:
    """Finds columns, and remembers how each was taken, so that `log` can tell."""

    def __init__(self, layer: Layer, job: Job, stated: TreeColumns | None = None) -> None:
        self.layer, self.job, self.stated = layer, job, stated or TreeColumns()
        self._taken: dict[str, str] = {}
        self._columns = {field.name: self.named(field.name) for field in layer.fields}
        self._chosen = {
            role: self.named(layer.require(name))._replace(is_chosen=True)
            for role, name in self.stated.names.items()
            if name
        }

    def named(self, name: str) -> Column:
        return Column(name, read_heading(self.layer.heading(name)), name in self.layer.meanings)

    def all(self, *roles: str) -> list[Column]:
        """The columns of these roles, the likeliest first."""
        firsts = [name for name in map(self.layer.find, _FIRST) if name]
        spoken_for = {column.name for column in self._chosen.values()}

        def rank(column: Column) -> tuple[object, ...]:
            role, word, _, number, words = column.heading
            first = firsts.index(column.name) if column.name in firsts else len(firsts)
            # Of dbh_2017 and dbh_2022 the later counts, but of dbh1 and dbh2 the first.
            order = (number != self.stated.census, -number) if number > 1900 else (True, number)
            return not column.is_chosen, first, roles.index(role), ROLES[role].index(word), order, len(words)

        switches = {field.name for field in self.layer.fields if field.kind == "boolean"}
        passed_over = spoken_for | (set() if "alive" in roles else switches)
        found = [c for c in self._columns.values() if c.heading.role in roles and c.name not in passed_over]
        return [self._chosen[role] for role in roles if role in self._chosen] + sorted(found, key=rank)

    def first(self, *roles: str) -> Column | None:
        return next(iter(self.all(*roles)), None)

    def stem_sizes(self) -> list[Column]:
        """The columns of diameter or girth. Beside a crown, a bare "diameter" may be the crown's."""
        has_crowns = self.layer.geometry == "polygon" or self.first("crown_d", "crown_area")

        def is_stems(column: Column) -> bool:
            heading, unit = column.heading, column.heading.unit("length")
            if column.is_chosen or heading.role == "dbh" or unit in ("mm", "cm", "inches"):
                return True
            return not has_crowns and column.name.lower() != "c"

        return list(filter(is_stems, self.all(*_SIZES_OF_A_STEM)))

    def length(self, column: Column, meaning: str, default: str, stated: float | None = None) -> float:
        """Takes a column of lengths, and gives the metres in its unit, which may be `stated` by the user."""
        headed = column.heading.unit("length")
        if stated is None:
            unit = headed or f"{default} (no unit is stated)"
        else:
            known = (u for u in ("mm", "cm", "dm", "m", "inches", "feet") if _same(UNIT_SIZES[u], stated))
            unit = next(known, f"units of {stated:g} m")
            if headed and headed != unit:
                self.job.warn(f"{self.subject(column)} is headed as {headed}, but is read in {unit}, as set.")
        self.take(column, f"{meaning} in {unit}")
        return stated or column.heading.size("length", default)

    def take(self, column: Column, meaning: str) -> str:
        self._taken[column.name] = meaning
        return column.name

    def subject(self, column: Column) -> str:
        return f"{column.name} of {self.layer.name}"

    def log(self, also_used: Collection[str] = (), *, name_the_rest: bool = True) -> None:
        """Says what each column was taken for, and which were not used."""
        if not self._taken:
            return
        taken = "; ".join(f"“{name}” is {self._taken[name]}" for name in self._columns if name in self._taken)
        rest = [name for name in self._columns if name not in self._taken and name not in also_used]
        unused = f" Not used: {listing(rest, 15)}." if rest and name_the_rest else ""
        self.job.read_as(f"In {self.layer.name}, {taken}.{unused}")

    def warn_of_untaken(self) -> None:
        """Names the columns that seem to bear on the sums, and were not understood."""
        untaken = (column for name, column in self._columns.items() if name not in self._taken)
        telling = (c for c in untaken if not c.heading.role and {*c.heading.words} & {*TELLING})
        if names := [column.name for column in telling]:
            self.job.warn(
                f"These columns of {self.layer.name} may bear on the result, and are not used: {listing(names)}. "
                f"Say what one means in COLUMNS, as in {names[0]}=expansion, =status, =radius_m or =ignore."
            )


def _same(a: float, b: float) -> bool:
    return abs(a / b - 1) < _SAME_SIZE
