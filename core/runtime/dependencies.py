"""What is installed: Crownwise's own version, and the packages that QGIS may lack."""

from __future__ import annotations

import configparser
import importlib
import shutil
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from .errors import CrownwiseError

_metadata = configparser.ConfigParser(interpolation=None)
_metadata.read(Path(__file__).parents[2] / "metadata.txt", encoding="utf-8")
VERSION = _metadata["general"]["version"]


class Package(NamedTuple):
    """Its names on PyPI, on conda-forge, and in Debian where that has it."""

    pypi: str
    conda: str
    debian: str = ""
    least_version: str = "0"


PACKAGES = {
    "numpy": Package("numpy", "numpy", "python3-numpy"),
    "osgeo": Package("gdal", "gdal", "python3-gdal"),
    "scipy": Package("scipy", "scipy", "python3-scipy", "1.7"),
    "numba": Package("numba", "numba", "python3-numba", "0.56"),
    "laspy": Package("laspy", "laspy", "", "2.4"),
    "lazrs": Package("lazrs", "lazrs-python", "", "0.5"),
    "sklearn": Package("scikit-learn", "scikit-learn", "python3-sklearn", "1.0"),
    "matplotlib": Package("matplotlib", "matplotlib-base", "python3-matplotlib"),
    "distributed": Package("distributed", "distributed", "python3-distributed"),
}
# What the plugin can install by itself: for every run, for point clouds, and for random forests and figures.
FOR_ALL, FOR_POINTS, OPTIONAL = ("scipy", "numba"), ("laspy", "lazrs"), ("sklearn", "matplotlib")
INSTALLABLE = (*FOR_ALL, *FOR_POINTS, *OPTIONAL)


def require(module: str) -> ModuleType:
    """Imports a module of one of `PACKAGES`, or raises an error that gives the install step."""
    package = module.partition(".")[0]
    try:
        if module not in sys.modules:
            # QGIS shows every warning, and those of other projects' imports would only alarm the user.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                importlib.import_module(module)
        return importlib.import_module(module)
    except Exception as error:  # A broken binary package can raise anything.
        absent = isinstance(error, ModuleNotFoundError) and error.name in (package, module)
        state = "is not installed" if absent else f"is installed but does not load ({error})"
        menu = "In QGIS, choose Plugins > Crownwise > Install Missing Packages. Or by hand: "
        cure = (menu if absent and package in INSTALLABLE else "") + install_step(package)
        raise CrownwiseError(f"This needs the Python package {package}, which {state}. {cure}") from None


def missing(modules: tuple[str, ...] = INSTALLABLE) -> list[str]:
    """Those that are not installed, found without importing any."""
    return [module for module in modules if not find_spec(module)]


def system() -> str:
    """Whose Python this is: `conda`, `osgeo4w`, `macos`, `apt` or `other`."""
    if Path(sys.base_prefix, "conda-meta").is_dir():
        return "conda"
    known = {"win32": "osgeo4w", "darwin": "macos"}
    return known.get(sys.platform) or ("apt" if shutil.which("apt-get") else "other")


def install_step(module: str, where: str = "") -> str:
    """What to type to get a package into QGIS's own Python, on this `system` or another."""
    where, packages = (
        where or system(),
        [PACKAGES[each] for each in (FOR_POINTS if module in FOR_POINTS else [module])],
    )
    # Naming the running NumPy keeps pip from replacing the one that QGIS was built against.
    numpy = getattr(sys.modules.get("numpy"), "__version__", None)
    wanted = [package.pypi for package in packages] + (
        [f"numpy=={numpy}"] if numpy and module != "numpy" else []
    )
    if where == "conda":
        names = " ".join(package.conda for package in packages)
        step = f"With QGIS's environment active, run: conda install -c conda-forge {names}"
    elif where == "apt" and packages[0].debian:
        step = f"Run in a terminal: sudo apt install {packages[0].debian}"
    elif module in ("numpy", "osgeo"):
        step = "It is a part of QGIS, so install QGIS again."
    elif where == "osgeo4w":
        step = f"Open the OSGeo4W Shell from the Start menu and run: python -m pip install --user {' '.join(wanted)}"
    elif where == "macos":
        step = (
            f"Open Plugins > Python Console and run: import pip; pip.main({['install', '--user', *wanted]})"
        )
    else:
        step = f"Run in a terminal: /usr/bin/python3 -m pip install --user --break-system-packages {' '.join(wanted)}"
    return f"{step}\nThen restart QGIS."
