"""Rows that are not one plain live stem each."""

import zipfile

import numpy as np
import pytest
from field_support import DBH, HEIGHT, PLOT, RADIUS, T_HA, by_plot, spruce_kg, stems, table
from osgeo import gdal
from support import read_layer, write_layer

from crownwise import api
from crownwise.core.allometry.allometry import Allometry
from crownwise.core.allometry.estimation import weigh_stems
from crownwise.core.allometry.heights import fitted_heights
from crownwise.core.geometry.crs import MetricCRS
from crownwise.core.io.layers import open_layer
from crownwise.core.runtime.errors import CrownwiseError

KG = spruce_kg(DBH)


@pytest.mark.parametrize("ending", ["gpkg", "csv"])
@pytest.mark.parametrize(
    ("heading", "live", "dead"),
    [
        ("status", "live", "Dead standing"),
        ("État", "vivant", "mort"),
        ("Zustand", "lebend", "tot"),
        ("estado", "V", "M"),
        ("dead", "", "x"),
        ("alive", "1", "0"),
        ("STATUSCD", "1", "2"),
    ],
)
def test_the_dead_are_summed_apart(cruise, heading, live, dead, ending):
    plots = cruise(stems({heading: [dead, live, live, live, live, live]}), ending=ending)
    assert plots["trees_ha"] == pytest.approx([20, 30])
    assert plots["agb_t_ha"] == pytest.approx(T_HA - [KG[0] / 100, 0])
    assert (plots["dead_ha"], plots["dead_t_ha"]) == (pytest.approx([10, 0]), pytest.approx([KG[0] / 100, 0]))
    assert not cruise.warnings


def test_cut_stems_are_left_out_and_unknown_codes_are_named(cruise):
    assert cruise(stems({"status": ["L", "stump", "L", "7", "L", "L"]}))["trees_ha"] == pytest.approx(
        [20, 30]
    )
    assert "left out: row 2 (plot A)" in "".join(cruise.readings)
    assert "not understood, and count as live: 7" in cruise.warnings[0]


@pytest.mark.parametrize("code", [999, 9999, -9, "n.d.", "?", None])
def test_a_stem_that_was_not_measured_is_named_and_takes_the_mean(cruise, code):
    plots = cruise(stems({"dbh_cm": [code, *DBH[1:]]}))
    assert plots["agb_t_ha"] == pytest.approx([3 * KG[1:3].mean() / 100, T_HA[1]])
    assert "row 1 (plot A)" in cruise.warnings[0]
    assert "photo" not in cruise.log


@pytest.mark.parametrize("ending", ["gpkg", "csv"])
def test_further_stems_of_a_fork_count_once(cruise, ending):
    listed = stems({"DBH 2 (mm)": [None, 200, None, None, None, 150], "dbh3": [None, 9, *[None] * 4]})
    plots = cruise(listed, ending=ending)
    assert plots["trees_ha"] == pytest.approx([50, 40])
    assert plots["agb_t_ha"] == pytest.approx(
        T_HA + np.array([spruce_kg(20) + spruce_kg(9), spruce_kg(15)]) / 100
    )


def test_a_fork_whose_first_stem_was_not_measured_keeps_it(cruise):
    plots = cruise(stems({"dbh_cm": [None, *DBH[1:]], "dbh2_cm": [9, *[None] * 5]}))
    assert plots["trees_ha"] == pytest.approx([40, 30])
    assert "no diameter" in cruise.warnings[0]
    assert cruise("plot,dbh_cm,dbh2_cm\n")["trees_ha"] == pytest.approx([0, 0])


@pytest.mark.parametrize(
    "columns",
    [
        {"d7": 0.7 * DBH},
        {"girth_cm": np.pi * DBH},
        {"health": ["good", "bad"] * 3},
        {"state": "OR"},
        {"year": 2020},
    ],
)
def test_columns_that_only_look_as_if_they_counted_change_nothing(cruise, columns):
    assert cruise(stems(columns))["agb_t_ha"] == pytest.approx(T_HA)
    assert not cruise.warnings


@pytest.mark.parametrize("values", [["D", "C", "S"], ["live", "dead top", "not dead"]])
def test_what_only_looks_dead_is_named_and_lives(cruise, values):
    assert cruise(stems({"status": values * 2}))["agb_t_ha"] == pytest.approx(T_HA)
    assert "not understood" in cruise.warnings[0]


def test_two_diameters_across_one_stem_are_averaged(cruise):
    wobble = np.array([1, -1, 2, -1, 0, 1])
    assert cruise(stems({"d1": DBH + wobble, "d2": DBH - wobble}, without=["dbh_cm"]))[
        "agb_t_ha"
    ] == pytest.approx(T_HA)


def test_a_count_of_stems_on_tagged_trees_is_questioned_and_can_be_forks(cruise):
    listed = stems({"tag": range(6), "stems": [1, 2, 1, 1, 1, 1]})
    cruise(listed)
    assert "taken as a weight" in cruise.warnings[0]
    plots = cruise(listed, columns={"stems": "forks"})
    assert plots["trees_ha"] == pytest.approx([40, 30])
    assert plots["basal_m2ha"] == pytest.approx(10 * by_plot(np.pi * (DBH / 200) ** 2))


@pytest.mark.parametrize(
    ("heading", "early", "late"),
    [("year", 2017, 2022), ("Datum", "03.06.2017", "28.05.2022"), ("census", 1, 2)],
)
def test_one_census_counts(cruise, heading, early, late):
    both = {"plot": [*PLOT] * 2, "tag": [*range(6)] * 2, "species": "spruce", "dbh_cm": [*DBH, *DBH - 2]}
    listed = table({**both, heading: [late] * 6 + [early] * 6})
    assert cruise(listed)["agb_t_ha"] == pytest.approx(T_HA)
    assert f"the same tag under more than one {heading}" in cruise.warnings[0]
    earlier = cruise(listed, census=1 if heading == "census" else 2017)
    assert earlier["agb_t_ha"] == pytest.approx(by_plot(spruce_kg(DBH - 2)) / 100)


def test_censuses_side_by_side_give_the_latest_and_years_of_planting_are_no_census(cruise):
    listed = stems(
        {"dbh_2017": DBH - 2, "dbh_2022": DBH, "tag": range(6), "year": [1950, 1980] * 3}, without=["dbh_cm"]
    )
    assert cruise(listed)["agb_t_ha"] == pytest.approx(T_HA)


def test_a_sample_of_heights_gives_the_rest(cruise):
    cruise(stems({"height_m": np.where(DBH > 25, HEIGHT, None)}))
    assert cruise.trees["height_m"] == pytest.approx(HEIGHT, rel=0.12)
    assert cruise.trees["h_src"].tolist() == ["curve", "given", "given", "curve", "given", "given"]


def test_the_height_curve_follows_the_sample_and_each_plot():
    rng = np.random.default_rng(1)
    dbh, plot = rng.uniform(8, 90, 600), np.arange(600) % 2
    true = 1.3 + (30 + 8 * plot) * (1 - np.exp(-0.04 * dbh))
    fitted = fitted_heights(dbh, true * rng.normal(1, 0.08, 600), np.arange(600) < 120, plot)
    assert np.sqrt(np.mean((fitted / true - 1) ** 2)) < 0.03


def test_a_tropical_list_needs_only_names_and_diameters(cruise, tmp_path):
    names = ["Avicennia alba"] * 5 + ["Indet."]
    points = [f"POINT({313000 + i} 451700)" for i in range(6)]
    listed = write_layer(tmp_path / "s.gpkg", points, crs=32622, plot=PLOT, species=names, dbh_cm=DBH)
    height = 42.574 * (1 - np.exp(-0.0482 * DBH**0.8307))
    cruise(listed, "plot\nA\nB\n")
    assert cruise.trees["agb_kg"] == pytest.approx(0.0673 * (0.587 * DBH**2 * height) ** 0.976, rel=1e-3)
    (tmp_path / "own.csv").write_text("genus,WD (kg/m3)\nAvicennia,800\n")
    cruise(listed, "plot\nA\nB\n", species_table=tmp_path / "own.csv")
    assert cruise.trees["agb_kg"] == pytest.approx(0.0673 * (0.8 * DBH**2 * height) ** 0.976, rel=1e-3)


def test_nouragues_is_weighed_with_no_equation_chosen(cruise, shared):
    folder = shared / "data/nouragues/test"
    plots = cruise(folder / "trees.geojson", folder / "plots.geojson", radius=None)
    assert plots["agb_t_ha"] == pytest.approx(read_layer(folder / "plots.geojson")["agb_t_ha"], rel=0.12)


def test_a_list_can_be_weighed_with_no_file_between(tmp_path, job):
    (tmp_path / "s.csv").write_text(stems({"Anzahl": 5, "status": ["cut", "dead", *["live"] * 4]}))
    trees = weigh_stems(open_layer(tmp_path / "s.csv", job), MetricCRS(), job, Allometry(), "plot")
    assert trees["agb_kg"] == pytest.approx(KG[1:])
    assert (trees["stems"].tolist(), trees["is_live"].tolist()) == ([5] * 5, [0, 1, 1, 1, 1])
    assert trees["plot"].tolist() == PLOT[1:].tolist()


def workbook(folder, sheets, edit=None):
    """An XLSX file of CSV texts. `edit` replaces a text in its list of sheets."""
    (folder / "sheets").mkdir()
    for name, text in sheets.items():
        (folder / "sheets" / f"{name}.csv").write_text(text)
    source = gdal.OpenEx(str(folder / "sheets"), open_options=["AUTODETECT_TYPE=YES"])
    gdal.VectorTranslate(str(folder / "plain.xlsx"), source, format="XLSX", layers=list(sheets))
    with zipfile.ZipFile(folder / "plain.xlsx") as plain, zipfile.ZipFile(folder / "book.xlsx", "w") as book:
        for name in plain.namelist():
            data = plain.read(name).decode()
            book.writestr(name, data.replace(*edit) if edit and name == "xl/workbook.xml" else data)
    return folder / "book.xlsx"


OLDER = stems({"dbh_cm": DBH - 2})
EACH_PLOT = {
    f"Plot {i + 1}": table({"species": "spruce", "dbh_cm": DBH[3 * i : 3 * i + 3]}) for i in range(2)
}


@pytest.mark.parametrize(
    ("sheets", "edit", "plots"),
    [
        (
            {"old": OLDER, "new": stems()},
            ('sheetId="1" state="visible"', 'sheetId="1" state="hidden"'),
            "plot\nA\nB\n",
        ),
        ({"2015": OLDER, "2025": stems()}, None, "plot\nA\nB\n"),
        (EACH_PLOT, None, "plot\n1\n2\n"),
        ({"notes": "by,on\nme,May\n", "sites": "plot,crew\nA,1\nB,2\n", "trees": stems()}, None, None),
    ],
    ids=["hidden", "a sheet for each census", "a sheet for each plot", "plots and stems together"],
)
def test_the_right_sheets_of_a_workbook_are_read(cruise, tmp_path, sheets, edit, plots):
    book = workbook(tmp_path, sheets, edit)
    assert cruise(book, plots or book)["agb_t_ha"] == pytest.approx(T_HA)


def test_sheets_that_rival_each_other_are_listed(cruise, tmp_path):
    with pytest.raises(CrownwiseError, match=r"sheets first, copy.*layername"):
        cruise(workbook(tmp_path, {"first": stems(), "copy": OLDER}))


def test_dates_of_the_1904_system_are_not_moved(tmp_path, job):
    book = workbook(
        tmp_path, {"a": "plot,date\nA,2018/05/31\n"}, ("<sheets>", '<workbookPr date1904="1"/><sheets>')
    )
    assert open_layer(book, job).read().texts("date") == ["2022/06/01"]


@pytest.mark.parametrize("names", [("1.1", "1.10"), ("1E1", "10"), ("+41 N", "-3"), ("=A", "@B")])
def test_ids_stay_text_and_are_read_back(cruise, names):
    plots = cruise(stems({"plot": np.repeat(names, 3)}), table({"plot": names, "crew": "a"}), ending="csv")
    assert (tuple(plots["plot"]), plots["agb_t_ha"]) == (names, pytest.approx(T_HA))


def test_the_report_repeats_how_the_list_was_read(cruise, tmp_path):
    cruise(stems({"status": ["cut", "dead", *["live"] * 4], "<b>": 1}))
    api.summarize_stands(
        tmp_path / "weighed.gpkg",
        stands=tmp_path / "plots.csv",
        plot_radius=RADIUS,
        report=tmp_path / "r.html",
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert all(
        words in page for words in ("left out: row 1 (plot A)", "Not used: &lt;b&gt;", "Standing dead")
    )
