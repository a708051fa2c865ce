import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from osgeo import gdal
from support import reference

from crownwise.core.geometry.crs import MetricCRS
from crownwise.core.io.layers import open_layer
from crownwise.core.io.numbers import parse_numbers
from crownwise.core.io.plots import read_plots
from crownwise.core.runtime.errors import CrownwiseError

CLEAN = "plot,x,y,agb\nÉtang,500010.5,4999010,1247.5\nB,500110,4999020.25,86\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
UTM = reference(32632).ExportToWkt()
FRAME = MetricCRS(UTM, UTM)


@pytest.fixture
def plots_of(tmp_path, job):
    def plots_of(content, **options):
        path = tmp_path / "plots.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_plots(open_layer(path, job), FRAME, job, **{"values": ["agb"], "radius": 10, **options})

    return plots_of


SAVED_AS = {
    "clean": CLEAN,
    "semicolons and decimal commas": GERMAN,
    "thousands": GERMAN.replace("1247,5", "1.247,5").replace("4999010", "4\xa0999\xa0010"),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows-1252": GERMAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("É", "E\u0301"),
    "numbers as text": CLEAN.replace("1247.5", '" 1,247.5"').replace(",86", ",'86"),
    "blank rows": CLEAN.replace("\nB", "\n\n,,,\nB") + ",,,\n",
    "title and separator hint": "sep=;\nCruise 2024;;;\n\n" + GERMAN,
    "units": CLEAN.replace("agb\n", "agb\n,m,m,t/ha\n"),
    "totals": CLEAN + "Total,1000120.5,9998030.25,1333.5\n",
    "capitals": CLEAN.replace("plot,x,y,agb", "Plot, X, Y, AGB"),
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_a_table_reads_alike_however_it_was_saved(plots_of, content):
    plots = plots_of(content)
    assert plots.names == ["Étang", "B"]
    assert plots.values["agb"].tolist() == [1247.5, 86]
    assert np.allclose(
        plots.shapes.centroids(), [[500010.5, 500110], [4999010, 4999020.25]], rtol=0, atol=1e-3
    )
    assert plots.hectares == pytest.approx([np.pi / 100] * 2)


def test_a_workbook_reads_like_text(tmp_path, job):
    (tmp_path / "plots.csv").write_text(CLEAN, encoding="utf-8")
    gdal.VectorTranslate(str(tmp_path / "plots.xlsx"), str(tmp_path / "plots.csv"), format="XLSX")
    plots = read_plots(open_layer(tmp_path / "plots.xlsx", job), FRAME, job, values=["agb"], radius=10)
    assert (plots.names, plots.values["agb"].tolist()) == (["Étang", "B"], [1247.5, 86])


def test_plots_without_a_value_or_a_position_are_skipped_and_named(plots_of, job):
    plots = plots_of(CLEAN + "C,500200,4999000,n/a\nD,,,5\nE,500300,4999000,-9999\nF,500015,4999010,1\n")
    assert plots.names == ["Étang", "B", "F"]
    for words in (
        "no value in agb: C",
        "no position or no area: D",
        "negative value in agb: E",
        "Étang and F",
    ):
        assert words in job.feedback.text


def test_spellings_of_one_group_stay_together(plots_of):
    rows = "".join(
        f"{500000 + 50 * i},4999000,1,{name}\n"
        for i, name in enumerate(["North", "north.", "07", "7", "", ""])
    )
    groups = plots_of("x,y,agb,cluster\n" + rows, group="cluster").groups
    assert (groups[0] == groups[1], groups[2] == groups[3], len(set(groups))) == (True, True, 4)


@pytest.mark.parametrize("header", ["longitude,latitude", "x,y"])
def test_degrees_are_recognised_and_projected(plots_of, header):
    x, y = plots_of(f"{header},agb\n9.0,45.153477,1\n9.00127,45.153477,2\n").shapes.centroids()
    assert [*x, *y] == pytest.approx([500_000, 500_099.8, 5_000_000, 5_000_000], abs=0.2)


def test_a_prj_file_gives_the_crs_and_its_absence_is_told(plots_of, tmp_path, job):
    table = "x,y,agb\n1001875.417,5645713.9,1\n"
    plots_of(table)
    assert "plots.csv has no CRS" in job.feedback.text
    (tmp_path / "plots.prj").write_text(reference(3857).ExportToWkt())
    assert plots_of(table).shapes.centroids()[0] == pytest.approx([500_000], abs=0.1)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (CLEAN.replace("86", "heavy"), {}, "holds 'heavy' in row 2"),
        (CLEAN.replace("86", "86,5"), {}, "Line 3 .* has 5 values"),
        (GERMAN.replace("86", "86.5"), {}, "mixes decimal points and decimal commas"),
        ("x;y;agb\n500000;4999000;1,247\n", {}, "decimals or thousands"),
        ("plot,agb\nA,1\n", {}, "needs columns named x and y"),
        (CLEAN.replace("plot", "AGB"), {}, "two columns named agb"),
        (CLEAN, {"radius": None}, "PLOT_RADIUS"),
        (CLEAN, {"values": ["mass"]}, "no field mass. Its fields are: plot, x, y, agb"),
    ],
)
def test_what_is_ambiguous_or_lacking_is_named(plots_of, content, options, message):
    with pytest.raises(CrownwiseError, match=message):
        plots_of(content, **options)


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_survive_any_local_spelling(hundredths, marks):
    texts = [f"{n / 100:,.2f}".translate(str.maketrans(",.", marks)) for n in hundredths]
    assert parse_numbers(texts, "here").tolist() == [n / 100 for n in hundredths]
