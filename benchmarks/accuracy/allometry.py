"""The built-in equations against weighed and taped trees, and against Bortolot's published plots."""

from __future__ import annotations

import csv
from pathlib import Path

import numpy as np

from ...core.allometry import equations as eq
from ...core.data.species import genus_facts
from ..harness import DATA, run, table

_HEADER = ["Equation", "Trees", "n", "Bias", "RMSE", "Typical error"]


def measure(work: Path) -> str:
    return "\n\n".join(
        [
            "Crown equations against harvested trees of 5 m and more (BAAD; Falster et al. 2015), which may overlap "
            "the trees that they were fitted to. Bias is that of the total. The typical error is the median for "
            "one tree, as a share of its true value.",
            table(_HEADER, _biomass_rows()),
            "Diameter equations against the tape, from LiDAR heights and crowns of living German trees (Weiser et "
            "al. 2022). Only the global and the Palearctic temperate equations are meant for them.",
            table(_HEADER, _diameter_rows()),
            "Bortolot's (2004) loblolly plots, from his sampled stems through `estimatebiomass` and "
            "`summarizestands`. The last column is what the data's own recomputation reaches.",
            table(
                ["Stems", "Within 0.1 t/ha", "Within 0.2 t/ha", "Within 1.2%", "Others", "Expected"],
                _plot_rows(work),
            ),
        ]
    )


def _read(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def _numbers(rows: list[dict[str, str]], *names: str) -> np.ndarray:
    """A row for each name, over the records that have them all."""
    return np.array([[float(row[name]) for name in names] for row in rows if all(map(row.get, names))]).T


def _row(equation: str, trees: str, found: np.ndarray, true: np.ndarray, unit: str) -> list[object]:
    bias = f"{found.sum() / true.sum() - 1:+.0%}".replace("-", "−")
    rmse = f"{np.sqrt(np.mean((found - true) ** 2)):.{int(unit == 'cm')}f} {unit}"
    return [f"`{equation}`", trees, len(true), bias, rmse, f"{np.median(abs(found / true - 1)):.0%}"]


def _biomass_rows() -> list[list[object]]:
    rows, trees = [], _read(DATA / "allometry/baad_crown_biomass.csv")
    for group, kinds in ((eq.CONIFER, ("EG", "DG")), (eq.BROADLEAF, ("EA", "DA"))):
        own = [tree for tree in trees if tree["pft"] in kinds and float(tree["height_m"]) >= 5]
        height, crown, kg = _numbers(own, "height_m", "crown_diameter_m", "agb_kg")
        for used in (eq.CONIFER, eq.BROADLEAF):
            estimated = eq.BIOMASS_EQUATIONS[f"jucker_{used}"](height_m=height, crown_d_m=crown)
            rows.append(_row(f"jucker_{used}", group, estimated, kg, "kg"))
    return sorted(rows, key=lambda row: f"`jucker_{row[1]}`" != row[0])


def _diameter_rows() -> list[list[object]]:
    trees = [tree for tree in _read(DATA / "allometry/pytreedb_dbh_lidar.csv") if tree["state"] == "alive"]
    columns = "lidar_height_m", "lidar_crown_diameter_m", "dbh_cm"
    groups = {
        g: _numbers([t for t in trees if genus_facts(t["species"])[0] == g], *columns)
        for g in (eq.CONIFER, eq.BROADLEAF)
    }
    return [
        _row(region, group, equation(height_m=height, crown_d_m=crown), dbh, "cm")
        for region in eq.REGIONS
        for group, (height, crown, dbh) in groups.items()
        if (equation := eq.diameter_equation(region, group)) is not eq.GLOBAL_DIAMETER or region == "global"
    ]


def _plot_rows(work: Path) -> list[list[object]]:
    trees, plots, rows = work / "loblolly.gpkg", work / "loblolly_plots.csv", []
    run("estimatebiomass", INPUT=DATA / "bortolot/trees.csv", EQUATION="naidu_loblolly", OUTPUT=trees)
    for limit, expected in ((7, "22 within 0.2 t/ha"), (10, "16 within 0.1 t/ha, 21 within 1.2%")):
        options = {"PLOT_RADIUS": 15, "COUNT_FIELD": "count_dbh7", "MIN_DBH": limit}
        run("summarizestands", INPUT=trees, STANDS=DATA / "bortolot/plots.csv", OUTPUT=plots, **options)
        names, found, published = _numbers(_read(plots), "plot", "agb_t_ha", f"agb_dbh{limit}_t_ha")
        apart, share = abs(found - published), found / published - 1
        close = abs(share).round(3) <= 0.012
        others = ", ".join(f"plot {name:g} ({off:+.1%})" for name, off in zip(names[~close], share[~close]))
        counts = (f"{within.sum()} of {len(found)}" for within in (apart <= 0.1, apart <= 0.2, close))
        rows.append([f"From {limit} cm", *counts, others.replace("-", "−"), expected])
    return rows
