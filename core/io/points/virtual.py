"""Virtual point clouds: the `.vpc` lists by which QGIS and PDAL take many files as one layer."""

from __future__ import annotations

import json
from collections.abc import Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.crs import transform
from ...runtime.errors import CrownwiseError, listing
from .crs import declared_crs
from .files import open_las

_CURE = "Build it again, or give the folder of its files."


def files_in(path: Path) -> list[Path]:
    try:
        assets = [item["assets"] for item in json.loads(path.read_bytes())["features"]]
        links = [str((each.get("data") or next(iter(each.values())))["href"]) for each in assets]
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration, RecursionError):
        raise CrownwiseError(f"{path.name} is damaged, or is not a virtual point cloud. {_CURE}") from None
    if remote := [link for link in links if "://" in link]:
        raise CrownwiseError(
            f"{path.name} lists addresses in place of files ({listing(remote, 3)}). Download them first."
        )
    if missing := [link for link in links if not (path.parent / link).is_file()]:
        raise CrownwiseError(f"{path.name} lists files that do not exist ({listing(missing, 3)}). {_CURE}")
    return [path.parent / link for link in links]


def write_virtual_cloud(path: Path, files: Sequence[Path]) -> None:
    """Lists `files`, which lie beside it."""
    items = {"type": "FeatureCollection", "features": list(map(_item, files))}
    path.write_text(json.dumps(items, indent=1), encoding="utf-8")


def _item(path: Path) -> dict[str, Any]:
    """A STAC item, with the extensions for point clouds and projections."""
    with open_las(path) as reader:
        header = reader.header
    crs, box = declared_crs(header)[0], [*map(float, header.mins), *map(float, header.maxs)]
    x, y = np.take(box, [0, 3, 3, 0, 0]), np.take(box, [1, 1, 4, 4, 1])
    longitudes, latitudes = transform(x, y, crs, "EPSG:4326")
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": path.stem,
        "geometry": _outline(longitudes, latitudes),
        "bbox": [min(longitudes), min(latitudes), box[2], max(longitudes), max(latitudes), box[5]],
        "properties": {
            "datetime": datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ"),
            "pc:count": int(header.point_count),
            "pc:type": "lidar",
            "pc:encoding": "LASzip",
            "pc:schemas": [{"name": name, "size": 8, "type": "floating"} for name in "XYZ"],
            "proj:bbox": box,
            "proj:geometry": _outline(x, y),
            "proj:wkt2": crs,
        },
        "links": [],
        "assets": {"data": {"href": f"./{path.name}", "roles": ["data"]}},
    }


def _outline(x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    return {"type": "Polygon", "coordinates": [np.column_stack([x, y]).tolist()]}
