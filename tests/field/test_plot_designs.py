"""What a stem stands for on each kind of plot, and which plot it belongs to."""

import numpy as np
import pytest
from field_support import DBH, PLOT, PLOTS, RADIUS, T_HA, by_plot, stems, table
from stands_support import Forest
from support import box, read_layer, write_layer, write_raster

from crownwise import api
from crownwise.core.calibration.field_plots import FieldData
from crownwise.core.calibration.training import train_biomass
from crownwise.core.data.quantities import BIOMASS, STEMS
from crownwise.core.runtime.errors import CrownwiseError

BASAL = np.pi * (DBH / 200) ** 2
ACRE = 0.40468564
CENTRES = np.repeat([500_000, 500_200], 3)
EAST, NORTH = np.array([3, -4, 0, 6, -8, 1.0]), np.array([4, 3, -7, -8, 6, 2.0])


def plots_with(columns):
    return table({"plot": ["A", "B"], **columns})


@pytest.mark.parametrize(
    ("columns", "per_ha"),
    [
        ({"count": [5, 1, 2, 1, 1, 3]}, [80, 50]),
        ({"Anzahl": 2, "expansion": [4, 1, 1, 4, 1, 1]}, [120, 120]),
        ({"expansion factor (trees/ha)": 25}, [75, 75]),
        ({"TPA": 6}, [18 / ACRE] * 2),
        ({"baf": 4}, by_plot(4 / BASAL)),
        ({"BAF (ft2/ac)": 20, "tally": 2}, by_plot(2 * 20 * 0.229568 / BASAL)),
        ({"plot_area_m2": [100, 500, 500, 100, 500, 500]}, [140, 140]),
        ({"radius_m": 10}, [300 / np.pi] * 2),
    ],
)
def test_a_row_stands_for_what_its_columns_say(cruise, columns, per_ha):
    assert cruise(stems(columns))["trees_ha"] == pytest.approx(per_ha, rel=1e-5)
    assert not cruise.warnings


@pytest.mark.parametrize(
    ("columns", "per_ha"),
    [
        ({"Rayon (m)": [10, 5]}, [300 / np.pi, 1200 / np.pi]),
        ({"radius_ft": 37.2}, [30_000 / np.pi / (37.2 * 0.3048) ** 2] * 2),
        ({"Fläche (m²)": [500, 250]}, [60, 120]),
        ({"plot size (acres)": 0.1}, [30 / ACRE] * 2),
        ({"radius_m": RADIUS, "inner_radius_m": RADIUS / 2, "dbh_limit_cm": 20}, [60, 30]),
        ({"r1": RADIUS / 4, "r2": RADIUS / 2, "r3": RADIUS, "dmin1": 7, "dmin2": 15, "dmin3": 30}, [180, 90]),
        ({"radius_m": RADIUS, "radius_ft": RADIUS / 0.3048}, [30, 30]),
        ({"baf": [2, 4]}, by_plot(1 / BASAL) * [2, 4]),
    ],
)
def test_each_plot_has_its_own_design(cruise, columns, per_ha):
    assert cruise(stems(), plots_with(columns), radius=None)["trees_ha"] == pytest.approx(per_ha)
    assert not cruise.warnings


@pytest.mark.parametrize(
    ("columns", "shrunk"),
    [({"slope_deg": [60, 0]}, 2), ({"Pente (%)": [100, 0]}, 2**0.5), ({"slope": [60, 0]}, 1)],
)
def test_a_slope_shrinks_the_plot_where_its_unit_is_known_and_is_always_named(cruise, columns, shrunk):
    assert cruise(stems(), plots_with(columns))["trees_ha"] == pytest.approx([30 * shrunk, 30])
    assert next(iter(columns)) in cruise.warnings[0]
    ignored = dict.fromkeys(columns, "ignore")
    assert cruise(stems(), plots_with(columns), plot_columns=ignored)["trees_ha"] == pytest.approx([30, 30])


def test_a_prism_needs_no_radius_and_a_stands_area_is_not_its_plots(cruise):
    assert cruise(stems({"baf": 4}), radius=None)["basal_m2ha"] == pytest.approx([12, 12])
    assert cruise(stems(), plots_with({"area_ha": [12, 7]}))["trees_ha"] == pytest.approx([30, 30])


def test_a_telling_column_that_is_not_understood_is_named(cruise):
    cruise(stems({"expansion (as agreed)": 3}), plots_with({"radius when relocated": 5}))
    assert all("may bear on the result" in warning for warning in cruise.warnings)
    assert len(cruise.warnings) == 2


def test_nested_circles_with_no_limit_are_refused(cruise):
    with pytest.raises(CrownwiseError, match="dbh_limit_cm"):
        cruise(stems(), plots_with({"radius_1": 5, "radius_2": 12}), radius=None)


@pytest.mark.parametrize("columns", [{"n": range(1, 7)}, {"count": 3}])
def test_a_number_that_is_no_tally_is_not_used(cruise, columns):
    assert cruise(stems(columns))["trees_ha"] == pytest.approx([30, 30])
    assert "is not used" in cruise.warnings[0]


@pytest.mark.parametrize(
    "columns",
    [
        {"x": CENTRES + 2.5 * EAST, "y": 5e6 + 2.5 * NORTH},
        {"x": np.where(EAST > 0, CENTRES, None), "y": np.where(EAST > 0, 5e6, None)},
        {"x": EAST, "y": NORTH},
        {"plot": ["A", None, None, "B", None, None]},
    ],
    ids=["outside", "some with no position", "from the centre", "named once"],
)
def test_a_stem_belongs_to_the_plot_that_it_names(cruise, columns):
    assert cruise(stems(columns))["agb_t_ha"] == pytest.approx(T_HA)
    assert not cruise.warnings


def test_names_of_another_numbering_yield_to_positions(cruise):
    assert cruise(stems({"plot": PLOT[::-1], "x": CENTRES, "y": 5e6}))["agb_t_ha"] == pytest.approx(T_HA)
    assert "summed by position" in cruise.warnings[0]


@pytest.mark.parametrize(
    "columns",
    [
        {"x": EAST, "y": NORTH},
        {"dx_ft": EAST / 0.3048, "dy_ft": NORTH / 0.3048},
        {"bearing": np.degrees(np.arctan2(EAST, NORTH)) % 360, "distance": np.hypot(EAST, NORTH)},
        {
            "Azimut (gon)": np.arctan2(EAST, NORTH) * 200 / np.pi % 400,
            "Distanz (cm)": 100 * np.hypot(EAST, NORTH),
        },
    ],
)
def test_stems_are_placed_from_their_plots_centre(tmp_path, columns):
    (tmp_path / "stems.csv").write_text(stems(columns))
    (tmp_path / "plots.csv").write_text(PLOTS)
    tops = write_layer(
        tmp_path / "tops.gpkg", [f"POINT({x} {y})" for x, y in zip(CENTRES + EAST, 5e6 + NORTH)]
    )
    pairing = {
        "plots": tmp_path / "plots.csv",
        "plot_radius": RADIUS,
        "rule": "distance",
        "max_distance": 0.01,
    }
    assert api.assess_accuracy(tops, tmp_path / "stems.csv", **pairing)["f1"] == 1


def test_a_count_per_hectare_is_converted_if_so_headed_and_else_refused(run, cruise, tmp_path):
    cruise(stems(), plots_with({"count": 600, "N/ha": 600}))
    given = {"INPUT": tmp_path / "weighed.gpkg", "STANDS": tmp_path / "plots.csv", "PLOT_RADIUS": RADIUS}
    given["OUTPUT"] = tmp_path / "out.gpkg"
    assert run("summarizestands", COUNT_FIELD="N/ha", **given)["TREES_HA"] == pytest.approx(600)
    assert run("summarizestands", COUNT_FIELD="count", COLUMNS="count=trees_ha", **given)[
        "TREES_HA"
    ] == pytest.approx(600)
    with pytest.raises(Exception, match="If it is per hectare"):
        run("summarizestands", COUNT_FIELD="count", **given)


@pytest.mark.parametrize(
    ("outline", "hectares"),
    [
        ("POLYGON((0 0,200 200,200 0,0 200,0 0))", 2),
        ("MULTIPOLYGON(((0 0,120 0,120 200,0 200,0 0)),((80 0,200 0,200 200,80 200,80 0)))", 4),
        ("POLYGON((0 0,100 0,100 200,0 200,0 0),(120 50,180 50,180 150,120 150,120 50))", 2),
    ],
)
def test_an_invalid_stand_is_repaired_and_named(cruise, outline, hectares):
    x, y = np.mgrid[5.3:200:10, 4.6:200:10].reshape(2, -1)
    plots = cruise(
        table({"x": x, "y": y, "dbh_cm": 30, "species": "fir"}), f'stand,WKT\nElm,"{outline}"\n', radius=None
    )
    assert (plots["area_ha"][0], plots["trees_ha"][0]) == pytest.approx((hectares, 100), rel=0.03)
    assert plots["geometry"][0].IsValid()
    assert "repaired: Elm" in cruise.warnings[0]


def test_boxes_are_ellipses_and_take_their_heights_from_a_chm(tmp_path):
    boxes = [box(500_002 + 8 * i, 4_999_990, 500_008 + 8 * i, 4_999_996) for i in range(5)]
    chm = write_raster(tmp_path / "chm.tif", np.pad(np.full((20, 88), 20.0), ((4, 40), (2, 10))))
    api.estimate_biomass(write_layer(tmp_path / "boxes.gpkg", boxes), tmp_path / "out.gpkg", chm=chm)
    assert read_layer(tmp_path / "out.gpkg")["agb_kg"] == pytest.approx([586.4] * 5, abs=0.1)


@pytest.fixture
def trained(tmp_path, job):
    forest = Forest()
    crowns, clean = (
        forest.layer(tmp_path / "crowns.gpkg", job),
        forest.plots(tmp_path / "clean.gpkg", job, noise=0.1),
    )

    def trained(change=lambda values: {}, biomass_field=None, density_field=None, count_field=None):
        totals = {BIOMASS: biomass_field, STEMS: density_field}
        values = {name: clean.read().numbers(name) for name in ("agb", "stems_ha")}
        plots = forest.plots(
            tmp_path / f"{len(list(tmp_path.iterdir()))}.gpkg", job, **{**values, **change(values)}
        )
        return train_biomass(crowns, FieldData(plots, totals, count_field), job, method="ratio")

    return trained


@pytest.mark.parametrize("slip", [10, 0.1])
def test_a_mistyped_plot_is_named_and_does_not_ruin_the_model(trained, job, slip):
    clean = trained(biomass_field="agb")
    assert "stand far" not in job.feedback.text
    typed = trained(
        lambda values: {"agb": values["agb"] * np.where(np.arange(36) == 7, slip, 1)}, biomass_field="agb"
    )
    assert set(clean.names) - set(typed.names) == {clean.names[7]}
    assert f"of its error: {clean.names[7]} (" in job.feedback.text
    errors = [training.model.quantities[BIOMASS].scores.rmse for training in (clean, typed)]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


def test_plot_totals_are_taken_as_their_headings_give_them(trained):
    clean = trained(biomass_field="agb", density_field="stems_ha").observed
    other = trained(
        lambda values: {"AGB kg/ha": 1000 * values["agb"], "trees_per_acre": values["stems_ha"] * ACRE},
        biomass_field="AGB kg/ha",
        count_field="trees_per_acre",
    ).observed
    assert (other[BIOMASS], other[STEMS]) == (pytest.approx(clean[BIOMASS]), pytest.approx(clean[STEMS]))
    with pytest.raises(CrownwiseError, match="give it as DENSITY_FIELD"):
        trained(lambda values: {"count": values["stems_ha"]}, count_field="count")
