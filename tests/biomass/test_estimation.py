import numpy as np
import pytest
from qgis.core import QgsProcessingException
from scipy.integrate import quad
from stands_support import rectangle, trees_layer
from support import read_layer, write_layer

from crownwise.core.allometry.allometry import Allometry
from crownwise.core.allometry.equations import BIOMASS_EQUATIONS
from crownwise.core.allometry.estimation import write_biomass
from crownwise.core.allometry.species_table import kozak_volume, read_species_table
from crownwise.core.io.field.columns import TreeColumns
from crownwise.core.io.layers import open_layer
from crownwise.core.runtime.errors import CrownwiseError

TABLE = """species;group;form_factor;wood_density;branch_a;branch_b;carbon_fraction;abundance;equation
Picea abies;;0,5;400;0,1;2;51;;
FASY;broadleaf;0,4;600;0,2;2;;3;
BEPE;broadleaf;0,4;500;0,2;2;;1;
"""


@pytest.fixture
def estimate(tmp_path, job):
    def estimate(allometry=None, **columns):
        count = max(np.size(values) for values in columns.values())
        layer = trees_layer(tmp_path / "in.gpkg", job, range(count), range(count), **columns)
        write_biomass(layer, tmp_path / "out.gpkg", job, allometry or Allometry())
        return read_layer(tmp_path / "out.gpkg")

    return estimate


def species_table(tmp_path, job, text):
    (tmp_path / "species.csv").write_text(text, encoding="utf-8-sig")
    return read_species_table(open_layer(tmp_path / "species.csv", job), job)


def test_each_tree_follows_its_group_species_or_diameter(estimate, job):
    trees = estimate(
        height_m=20.0,
        crown_d_m=6.0,
        group=["conifer", "Deciduous", None, None, None],
        species=[None, None, "Fagus sylvatica", "Picea abies", None],
        dbh_cm=[None, None, None, 54.2, None],
    )
    assert trees["agb_kg"] == pytest.approx([586.4, 250.4, 250.4, 1386.9, 586.4], abs=0.05)
    assert trees["carbon_kg"] == pytest.approx(0.47 * trees["agb_kg"])
    assert list(trees["dbh_src"]) == ["crown", "crown", "crown", "given", "crown"]
    assert "1 trees have no known group or species, and are taken as conifers" in job.feedback.text


def test_a_second_run_does_not_take_its_own_diameters_for_measurements(estimate, tmp_path, job):
    estimate(height_m=20.0, crown_d_m=6.0)
    again = Allometry(region="palearctic_boreal", equation="jucker_conifer")
    for allometry, dbh in ((Allometry(), 26.83), (again, 1.43 * 120**0.649)):
        write_biomass(open_layer(tmp_path / "out.gpkg", job), tmp_path / "again.gpkg", job, allometry)
        trees = read_layer(tmp_path / "again.gpkg")
        assert (trees["agb_kg"][0], trees["dbh_cm"][0]) == pytest.approx((586.4, dbh), abs=0.01)


def test_unknown_is_null_and_is_counted(estimate, job):
    trees = estimate(height_m=[20, None, -9999, 0], crown_d_m=6.0)
    assert np.isnan(trees["agb_kg"]).tolist() == [False, True, True, True]
    assert "3 of 4 trees lack a measurement" in job.feedback.text


def test_outlines_give_the_crown_size_where_no_field_does(tmp_path, job):
    side = 3 * np.sqrt(np.pi)
    layer = open_layer(write_layer(tmp_path / "in.gpkg", [rectangle(0, 0, side, side)], Height=[20]), job)
    write_biomass(layer, tmp_path / "out.gpkg", job, Allometry("jucker_broadleaf"))
    assert read_layer(tmp_path / "out.gpkg")["agb_kg"] == pytest.approx([250.4], abs=0.05)


def test_inches_and_feet_are_converted(estimate):
    columns = TreeColumns({"dbh": "d", "height": "tall"}, 2.54, 0.3048)
    trees = estimate(Allometry("chave_tropical", wood_density=0.6, columns=columns), d=10.0, tall=50.0)
    assert trees["agb_kg"] == pytest.approx([0.0673 * (0.6 * 25.4**2 * 15.24) ** 0.976])
    assert trees["height_m"] == pytest.approx([15.24])


@pytest.mark.parametrize(
    ("equation", "columns", "message"),
    [
        ("jucker_conifer", {"dbh_cm": 20.0, "height_m": 15.0}, "has no crowns. For a stem list"),
        ("chave_tropical", {"dbh_cm": 20.0, "height_m": 15.0}, "WOOD_DENSITY"),
        ("auto", {"age": 20.0}, "DBH_FIELD"),
        ("auto", {"dbh": [300.0] * 10}, "another unit. Set DBH_UNIT"),
        ("auto", {"dbh": ["12", "dead"]}, "'dead' in row 2"),
        ("naidu_loblolly", {"dbh": 12.0, "crown_class": "X"}, "must be D .* or S"),
    ],
)
def test_what_an_equation_lacks_is_named(estimate, equation, columns, message):
    with pytest.raises(CrownwiseError, match=message):
        estimate(Allometry(equation), **columns)


def test_the_species_table_drives_the_chain(estimate, tmp_path, job):
    trees = estimate(
        Allometry(species=species_table(tmp_path, job, TABLE)),
        dbh_cm=40.0,
        height_m=25.0,
        species=["picea  Abies", "FASY", "Quercus robur", "ZZZZ"],
    )
    cylinder = np.pi * 0.2**2 * 25
    spruce, beech, birch = 200 * cylinder + 160, 240 * cylinder + 320, 200 * cylinder + 320
    fallback = BIOMASS_EQUATIONS["jenkins_spruce"](dbh_cm=40)
    assert trees["agb_kg"] == pytest.approx([spruce, beech, (3 * beech + birch) / 4, fallback])
    assert trees["volume_m3"] == pytest.approx(np.array([0.5, 0.4, 0.4, 0.5]) * cylinder)
    assert list(trees["vol_eq"]) == ["species_table"] * 3 + ["form_factor: 0.5"]
    assert trees["carbon_kg"] / trees["agb_kg"] == pytest.approx([0.51, 0.5, 0.5, 0.47])
    assert "absent from species.csv: Quercus robur, ZZZZ" in job.feedback.text


def test_taper_volume_agrees_with_quadrature():
    a0, a1, a2, b1, b2, b3, b4, b5, b6 = terms = [0.88, 1.02, 0.02, 0.42, -0.55, 0.46, 1.7, 0.06, -0.4]

    def section(h):
        z = h / 22
        x = (1 - z ** (1 / 3)) / (1 - (1.3 / 22) ** (1 / 3))
        power = (
            b1 * z**4 + b2 / np.exp(30 / 22) + b3 * x**0.1 + b4 / 30 + b5 * 22 ** (1 - z ** (1 / 3)) + b6 * x
        )
        return np.pi * (a0 * 30**a1 * 22**a2 * x**power / 200) ** 2

    assert kozak_volume(np.array([30.0]), np.array([22.0]), terms) == pytest.approx(
        quad(section, 0, 22)[0], rel=0.005
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,wood_density\nfir,0.4", "has no field species"),
        ("species,form_factor\nfir,0.4", "fir has too little"),
        ("species,equation\nfir,jenkins_pine\nFir,jenkins_pine", "lists Fir twice"),
        ("species,equation\nfir,jenkins", "Choose one of"),
        ("species,vol_a,vol_b,wood_density\nfir,0.00005,2,0.4", "lacks vol_c"),
        ("species,vol_a,vol_b,vol_c,wood_density\nfir,0.04,2,1,0.4", "centimetres, metres and cubic metres"),
        ("species,form_factor,wood_density\nfir,0.5,25", "wood_density 0.025"),
    ],
)
def test_a_faulty_species_table_is_refused(tmp_path, job, text, message):
    with pytest.raises(CrownwiseError, match=message):
        species_table(tmp_path, job, text)


def test_a_custom_expression_sees_fields_and_the_diameter(run, tmp_path, job):
    trees_layer(
        tmp_path / "in.gpkg",
        job,
        [0, 9, 20],
        [0] * 3,
        height_m=[20, 20, None],
        crown_d_m=6.0,
        kind=["a", "b", "b"],
    )
    parameters = {"INPUT": tmp_path / "in.gpkg", "EQUATION": "custom", "OUTPUT": tmp_path / "out.gpkg"}
    run("estimatebiomass", EXPRESSION="if(kind = 'a', 2, -1) * DBH_cm + height_m", **parameters)
    assert read_layer(tmp_path / "out.gpkg")["agb_kg"] == pytest.approx([73.66, 0, np.nan], nan_ok=True)
    for expression, message in (
        ("girth * 2", "uses girth"),
        ("2 *", "cannot be read"),
        ("kind", "not a number"),
        ("", "give an"),
    ):
        with pytest.raises(QgsProcessingException, match=message):
            run("estimatebiomass", EXPRESSION=expression, **parameters)
