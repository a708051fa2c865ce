"""Python packages in a folder of the plugin's own. It comes last on the path, so it hides nothing of QGIS's."""

from __future__ import annotations

import importlib
import shutil
import sys
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from .dependencies import PACKAGES, install_step, require
from .errors import CrownwiseError
from .job import Job
from .work_folders import working_folder

# Runs a command, and returns whether it succeeded and what it printed.
Run = Callable[[Sequence[str]], tuple[bool, str]]

# An installation counts only while it holds this file. Windows cannot delete a package that is in use.
_MARK = "installed-by-crownwise"
# Others are built against these, so they must suit the versions that are here.
_FOUNDATIONS = ("numpy", "scipy", "llvmlite")
_CHECK = """
import importlib, sys
sys.path[:] = {path!r}
import numpy, osgeo.gdal_array
for name in {modules!r}:
    importlib.import_module(name)
sys.exit(numpy.__version__ != {numpy!r})
"""


class OwnPackages:
    """Each installation is a folder in `root`, named for the Python and the NumPy that it suits."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def installed(self) -> list[Path]:
        """All installations, those for an earlier QGIS included."""
        return sorted(mark.parent for mark in self.root.glob(f"*/{_MARK}"))

    def activate(self) -> None:
        """Makes the packages importable, and clears away what a removal had to leave."""
        installed = self.installed()
        for folder in set(self.root.glob("python*")) - set(installed):
            shutil.rmtree(folder, ignore_errors=True)
        suitable = [str(folder) for folder in installed if folder.name.startswith(_build())]
        sys.path += [folder for folder in suitable if folder not in sys.path]
        importlib.invalidate_caches()

    def deactivate(self) -> None:
        sys.path[:] = [entry for entry in sys.path if Path(entry).parent != self.root]

    def install(self, modules: Sequence[str], run: Run, job: Job) -> None:
        """Downloads these of `PACKAGES` and tries them in another process. They count only if all are sound."""
        python = _find_python(run)
        pip, numpy = _find_pip(python, run), require("numpy").__version__
        wanted = [f"{PACKAGES[module].pypi}>={PACKAGES[module].least_version}" for module in modules]
        with working_folder(job, self.root) as work:
            fresh, pins = work / "packages", work / "constraints.txt"
            present = [importlib.import_module(name) for name in _FOUNDATIONS if find_spec(name)]
            pins.write_text(
                "".join(f"{each.__name__}=={each.__version__.split('+')[0]}\n" for each in present)
            )
            job.advance(0.1)
            # With a target, pip neither reads nor changes what is installed. Wheels alone need no compiler.
            options = ["--no-user", "--only-binary=:all:", "--no-input", "--disable-pip-version-check"]
            command = [
                *pip,
                "install",
                *options,
                "--no-warn-conflicts",
                "--target",
                str(fresh),
                "-c",
                str(pins),
            ]
            _succeed(run([*command, *wanted]), f"No download succeeded that suits NumPy {numpy}", modules)
            job.advance(0.8)
            _drop_what_is_here(fresh)
            check = _CHECK.format(path=[*sys.path, str(fresh)], modules=list(modules), numpy=numpy)
            _succeed(run([python, "-c", check]), "The download does not work with this QGIS", modules)
            job.advance(1)
            (fresh / _MARK).touch()
            fresh.rename(self.root / f"{_build()}{work.parent.name.rpartition('-')[2]}")
        self.activate()

    def remove(self) -> None:
        self.deactivate()
        for folder in self.installed():
            (folder / _MARK).unlink()
        self.activate()
        with suppress(OSError):
            self.root.rmdir()


def _build() -> str:
    """What compiled packages depend on. Loading the plugin must not import NumPy to ask."""
    numpy = next((each.version for each in metadata.distributions(name="numpy")), "")
    return f"python{sysconfig.get_python_version()}-numpy{numpy}-"


def _succeed(outcome: tuple[bool, str], problem: str, modules: Sequence[str]) -> None:
    success, output = outcome
    if not success:
        lines = output.strip().splitlines() or ["no reason given"]
        reason = next((line for line in lines if line.startswith("ERROR")), lines[-1])
        raise CrownwiseError(
            f"{problem} ({reason[:300]}), so nothing was changed. Check the connection to the internet and try "
            f"again, or install it by hand. {install_step(modules[0])}"
        )


def _drop_what_is_here(folder: Path) -> None:
    """pip brings every dependency, NumPy included."""
    for distribution in list(metadata.distributions(path=[str(folder)])):
        entries = {file.parts[0] for file in distribution.files or ()} - {"..", "__pycache__"}
        names = filter(str.isidentifier, (entry.removesuffix(".py") for entry in entries))
        if any(map(_is_here, names)):
            for path in (folder / entry for entry in entries):
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)
    shutil.rmtree(folder / "bin", ignore_errors=True)


def _is_here(module: str) -> bool:
    try:
        # Any folder passes for a package, but only a real one has an origin.
        return bool((spec := find_spec(module)) and spec.origin)
    except ValueError:
        return True


def _find_python(run: Run) -> str:
    for candidate in _pythons():
        if (
            candidate.is_file()
            and run([str(candidate), "-c", f"import sys; sys.exit(sys.hexversion != {sys.hexversion})"])[0]
        ):
            return str(candidate)
    raise CrownwiseError(
        "The Python program of this QGIS was not found. Install the packages by hand, as the manual says."
    )


def _pythons() -> Iterator[Path]:
    """Inside QGIS, `sys.executable` is often QGIS itself."""
    program = Path(sys.executable)
    if program.name.lower().startswith("python"):
        yield program
    for folder in (
        Path(sys.exec_prefix),
        Path(sys.exec_prefix, "bin"),
        program.parent,
        program.parent / "bin",
    ):
        for name in (f"python{sysconfig.get_python_version()}", "python3", "python", "python.exe"):
            yield folder / name


def _find_pip(python: str, run: Run) -> list[str]:
    if run([python, "-c", "import pip"])[0]:
        return [python, "-m", "pip"]
    # pip also runs straight from the wheel that Python keeps for making environments.
    for folder in (
        Path(sysconfig.get_path("stdlib"), "ensurepip", "_bundled"),
        Path("/usr/share/python-wheels"),
    ):
        for wheel in folder.glob("pip-*.whl"):
            return [python, str(wheel / "pip")]
    raise CrownwiseError(
        "This needs pip, which the Python of this QGIS lacks. On Debian or Ubuntu, run in a terminal: "
        "sudo apt install python3-pip"
    )
