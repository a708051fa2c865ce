"""What is installed: Crownwise's own version, and the packages that QGIS may lack."""

from __future__ import annotations

import configparser
import importlib
import sys
import warnings
from pathlib import Path
from types import ModuleType

from .errors import CrownwiseError

_metadata = configparser.ConfigParser(interpolation=None)
_metadata.read(Path(__file__).parents[2] / "metadata.txt", encoding="utf-8")
VERSION = _metadata["general"]["version"]

# Module name: (name on PyPI, name in Debian and OSGeo4W where they have it).
PACKAGES = {
    "numpy": ("numpy", "python3-numpy"),
    "osgeo": ("gdal", "python3-gdal"),
    "scipy": ("scipy", "python3-scipy"),
    "numba": ("numba", "python3-numba"),
    "laspy": ("laspy lazrs", None),
    "lazrs": ("laspy lazrs", None),
    "sklearn": ("scikit-learn", "python3-sklearn"),
    "matplotlib": ("matplotlib", "python3-matplotlib"),
    "distributed": ("distributed", "python3-distributed"),
}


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
        raise CrownwiseError(
            f"This needs the Python package {package}, which {state}. {install_step(package)}"
        ) from None


def install_step(package: str, platform: str = sys.platform) -> str:
    """What to type to get a package into QGIS's own Python."""
    pypi, debian = PACKAGES[package]
    # Naming the running NumPy keeps pip from replacing the one that QGIS was built against.
    numpy = getattr(sys.modules.get("numpy"), "__version__", None)
    wanted = f"{pypi} numpy=={numpy}" if numpy and package != "numpy" else pypi
    if platform == "win32":
        step = f"Open the OSGeo4W Shell from the Start menu and run: python -m pip install --user {wanted}"
    elif platform == "darwin":
        step = (
            "In QGIS, open Plugins > Python Console and run: "
            f"import pip; pip.main({['install', '--user', *wanted.split()]})"
        )
    elif debian:
        step = f"On Debian or Ubuntu, run in a terminal: sudo apt install {debian}"
    else:
        step = f"Run in a terminal: /usr/bin/python3 -m pip install --user --break-system-packages {wanted}"
    return f"{step}\nThen restart QGIS."
