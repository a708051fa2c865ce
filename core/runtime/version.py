"""The plugin's version, from the one file that states it."""

import configparser
from pathlib import Path

_metadata = configparser.ConfigParser(interpolation=None)
_metadata.read(Path(__file__).parents[2] / "metadata.txt", encoding="utf-8")
VERSION = _metadata["general"]["version"]
