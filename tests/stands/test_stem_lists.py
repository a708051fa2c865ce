"""Field lists that would give a wrong figure, were they taken at their word."""

import pytest
from support import box, read_layer, write_layer


@pytest.fixture
def summed(run, tmp_path):
    def summed(table, weighing=None, crs=32632, **parameters):
        (tmp_path / "stems.csv").write_text(table)
        plots = write_layer(
            tmp_path / "plots.gpkg",
            [box(1e6, 2e5, 1e6 + 100, 2e5 + 100), box(9e5, 2e5, 9e5 + 100, 2e5 + 100)],
            crs=crs,
            plot=["A", "B"],
        )
        run(
            "estimatebiomass",
            INPUT=tmp_path / "stems.csv",
            OUTPUT=tmp_path / "stems.gpkg",
            **(weighing or {}),
        )
        results = run(
            "summarizestands",
            INPUT=tmp_path / "stems.gpkg",
            STANDS=plots,
            OUTPUT=tmp_path / "sums.gpkg",
            **parameters,
        )
        return {**read_layer(results["OUTPUT"]), "log": results["log"]}

    return summed


def test_stems_with_no_crs_take_that_of_the_plots_and_an_empty_plot_is_named(summed):
    sums = summed("x,y,dbh_cm\n1000010,200010,30\n1000020,200020,30\n", crs=2263)
    assert sums["area_ha"] == pytest.approx(0.0929, abs=1e-4)
    assert "taken as empty: B" in sums["log"]


def test_stems_of_unknown_diameter_do_not_pass_a_least_diameter(summed):
    assert summed("plot,dbh_cm\nA,30\nA,0\nA,0\nB,30\n", MIN_DBH=10)["trees_ha"] == pytest.approx([1, 1])


def test_a_species_field_of_another_name_reaches_the_summary(summed):
    sums = summed("plot,dbh_cm,essence\nA,30,P. abies\nB,30,Fagus\n", {"SPECIES_FIELD": "essence"})
    assert (sums["main_sp"].tolist(), sums["conif_pct"].tolist()) == (["P. abies", "Fagus"], [100, 0])
