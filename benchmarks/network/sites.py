"""The shipped network on every photo site, with no setting, and with heights where a site has them."""

from __future__ import annotations

from pathlib import Path

from ..harness import DATA, count_ratio, run, score, site_chm, table

SITES = ("teakettle", "san_joaquin", "mountain_lake", "california", "chico_eureka")
_WITH_HEIGHTS = ("teakettle", "mountain_lake")


def measure(work: Path) -> str:
    header = ("Site", "`localmaxima`", "Network", "Precision", "Recall", "Found ÷ labelled", "With `CHM`")
    return (
        "F1 of `detecttrees` with no model and no setting, on each site's `test` plots. The network has learned "
        "from other plots of these sites.\n\n" + table(header, (_row(site, work) for site in SITES))
    )


def f1_of(algorithm: str, site: str, work: Path, **given: object) -> str:
    crowns = work / f"{site}_{algorithm}.gpkg"
    run(algorithm, INPUT=DATA / site / "photo.vrt", OUTPUT=crowns, **given)
    return f"{score('trees', site, crowns)['f1']:.3f}"


def _row(site: str, work: Path) -> list[object]:
    crowns = work / f"{site}_network.gpkg"
    run("detecttrees", INPUT=DATA / site / "photo.vrt", OUTPUT=crowns)
    scores = score("trees", site, crowns)
    return [
        site,
        f1_of("localmaxima", site, work),
        *(f"{scores[name]:.3f}" for name in ("f1", "precision", "recall")),
        count_ratio(site, crowns),
        f1_of("detecttrees", site, work, CHM=site_chm(site, work)) if site in _WITH_HEIGHTS else "–",
    ]
