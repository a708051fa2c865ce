"""Outputs that appear together and whole or not at all, and never in place of an input."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import NamedTuple

from ..runtime.errors import CrownwiseError
from .swapping import Stage, recover, swapped


class NewTable(NamedTuple):
    """A table for a GeoPackage, whose rows wait in the GeoPackage `source`."""

    package: Path
    name: str
    source: Path
    geometry_column: str = ""


class Outputs:
    """Hands out stand-in paths, and moves what was written to them into place when all went well.

    with Outputs(inputs=[chm]) as outputs:
        write_something(outputs.file(target))
    """

    def __init__(self, inputs: Iterable[str | Path] = ()) -> None:
        # The tables that are read of each file.
        self._inputs: dict[Path, set[str]] = {}
        self._stages: dict[Path, Stage] = {}
        self._tables: list[NewTable] = []
        self._new_folders: list[Path] = []
        self._is_committed = False
        self.protect(inputs)

    def protect(self, inputs: Iterable[str | Path], table: str = "") -> None:
        """Adds files that no output may replace, and the `table` that is read where they hold several."""
        for path in inputs:
            self._inputs.setdefault(Path(path), set()).add(table.casefold())
        for target in self._stages:
            self.refuse_input(target)
        for new in self._tables:
            self.refuse_input(new.package, new.name)

    def refuse_input(self, target: Path, table: str = "") -> None:
        """Raises an error if a file, or only one `table` of it, is among the inputs."""
        if not target.is_file():
            return
        for path, tables in self._inputs.items():
            if (not table or table.casefold() in tables) and path.is_file() and target.samefile(path):
                name = f"{table} in {target}" if table else target
                raise CrownwiseError(
                    f"The output {name} is also an input. Choose another name for the output."
                )

    def file(self, target: str | Path) -> Path:
        """Where to write the file `target`, with any sidecar files."""
        target = Path(target).absolute()
        if target.is_dir():
            raise CrownwiseError(f"The output {target} is a folder. Give a file name.")
        return self._stage(target, target.parent, target.name) / target.name

    def folder(self, target: str | Path) -> Path:
        """Where to write files for the folder `target`. Its other files are kept."""
        target = Path(target).absolute()
        if target.is_file():
            raise CrownwiseError(f"The output {target} is a file. Give a folder.")
        return self._stage(target, target)

    def table(self, new: NewTable) -> None:
        """Adds a table to replace. The other tables of its file are kept."""
        new = new._replace(package=new.package.resolve())
        if any(
            (other.package, other.name.casefold()) == (new.package, new.name.casefold())
            for other in self._tables
        ):
            raise CrownwiseError(
                f"Two outputs are both {new.name} in {new.package}. Give each a name of its own."
            )
        self.refuse_input(new.package, new.name)
        self._tables.append(new)

    def changes(self) -> list[tuple[Path, str]]:
        """Each file that a commit would change, with the table where only that changes."""
        files = [(target, "") for stage in self._stages.values() for target in stage.targets()]
        return files + [(new.package, new.name) for new in self._written_tables()]

    @contextmanager
    def committing(self) -> Iterator[None]:
        """Puts all outputs in place, and takes them back if the block fails. Leaving `Outputs` does it too."""
        with ExitStack() as stack:
            commits = [
                self._fill(package, stack)
                for package in dict.fromkeys(new.package for new in self._written_tables())
            ]
            self._drop_repeated_companions()
            for target, table in self.changes():
                self.refuse_input(target, table)
            for stage in self._stages.values():
                stage.secure()
            with swapped(list(self._stages.values())):
                yield
                for commit in commits:
                    commit()
        self._is_committed = True

    def __enter__(self) -> Outputs:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            if kind is None and not self._is_committed:
                with self.committing():
                    pass
        finally:
            for stage in self._stages.values():
                stage.remove()
            for folder in () if self._is_committed else reversed(self._new_folders):
                with suppress(OSError):
                    folder.rmdir()

    def _stage(self, target: Path, parent: Path, name: str = "") -> Path:
        if self._stage_of(target):
            raise CrownwiseError(f"Two outputs are both {target}. Give each a file of its own.")
        recover(parent)
        self.refuse_input(target)
        try:
            self._new_folders += reversed(
                [folder for folder in (parent, *parent.parents) if not folder.exists()]
            )
            parent.mkdir(parents=True, exist_ok=True)
            # Beside the target, so that publishing is a rename on one disk.
            self._stages[target] = Stage(parent, name)
        except OSError as error:
            raise CrownwiseError(
                f"Cannot write in {parent} ({error.strerror}). Choose another place for the output."
            ) from None
        return self._stages[target].new

    def _stage_of(self, target: Path) -> Stage | None:
        return next(
            (stage for other, stage in self._stages.items() if other.resolve() == target.resolve()), None
        )

    def _written_tables(self) -> list[NewTable]:
        return [new for new in self._tables if new.source.exists()]

    def _fill(self, package: Path, stack: ExitStack) -> Callable[[], None]:
        """Returns what commits its tables. A new package is finished here and now, and arrives like any file."""
        from .package_tables import replacing_tables, write_package

        tables = [new for new in self._written_tables() if new.package == package]
        stage = self._stage_of(package)
        if not stage and package.is_file() and package.stat().st_size:
            return stack.enter_context(replacing_tables(package, tables))
        stand_in = stage.new / package.name if stage else self.file(package)
        if not stand_in.exists():
            write_package(tables.pop(), stand_in)
        with replacing_tables(stand_in, tables) as commit:
            commit()
        return lambda: None

    def _drop_repeated_companions(self) -> None:
        """`a.shp` and `a.asc` both bring an `a.prj`."""
        seen = {target.resolve() for target in self._stages}
        for target, stage in self._stages.items():
            for file in stage.new.iterdir():
                final = stage.parent / file.name
                if final != target and final.resolve() in seen:
                    if target == stage.parent:
                        raise CrownwiseError(f"Two outputs are both {final}. Give each a file of its own.")
                    file.unlink()
                seen.add(final.resolve())
