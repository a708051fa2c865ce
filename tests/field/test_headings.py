"""Units and meanings, as headings and names give them."""

import numpy as np
import pytest
from field_support import DBH, HEIGHT, PLOT, T_HA, stems, table

from crownwise.core.data.species import genus_facts
from crownwise.core.data.taxa import identify, wood_density
from crownwise.core.io.field.headings import read_heading
from crownwise.core.runtime.errors import CrownwiseError

HEADINGS = {
    ("dbh", "mm"): ["dbh_mm", "DBHmm", "BHD [mm]", "DAP (mm)", "Brusthoehendurchmesser in mm"],
    ("dbh", "inches"): ["DBH_in", "DBH (inches)", 'DBH"', "dbhIn", "Diameter at breast height (in)"],
    ("dbh", "cm"): ["DBH in cm", "Diámetro normal (cm)", "DHP cm", "dbh 1.3 m (cm)"],
    ("diameter", "cm"): ["Diamètre (cm)", "d130_cm", "Ø cm", "Stem diameter, cm", "D1,3 (cm)"],
    ("diameter", ""): ["DIA", "D1.3m", "d13", "Diamètre à 1,30 m"],
    ("girth", "cm"): ["girth_cm", "Circonférence (cm)", "Umfang_cm", "CAP cm", "C130 (cm)"],
    ("height", "feet"): ["Ht_ft", "Total height (feet)", "TreeHeightFt", "hauteur en pieds"],
    ("height", "dm"): ["Höhe (dm)", "Hoehe_dm", "altura total dm"],
    ("plot", ""): ["Plot ID", "PlotNo", "N° placette", "Parcela", "Probefläche", "plot_name"],
    ("tag", ""): ["Tree no", "tree_id", "Baumnummer", "N° arbre", "tag"],
    ("tally", ""): ["No. of trees", "Anzahl", "effectif", "n_stems", "Nombre de tiges", "tree count"],
    ("per_area", ""): ["trees/ha", "N/ha", "TPA", "Stems per acre", "Stammzahl je ha"],
    ("radius", "m"): ["plot_radius_m", "Rayon (m)", "Radio de la parcela (m)"],
    ("", "m"): ["height_to_crown_m", "crown_base_m", "x_m", "h_top_m", "elevation (m)"],
    ("", ""): ["form_factor", "weight_kg", "crown", "age", "notes", "dbh_src"],
}


@pytest.mark.parametrize(("role", "unit"), HEADINGS)
def test_a_heading_gives_the_role_and_the_unit(role, unit):
    read = {text: read_heading(text) for text in HEADINGS[role, unit]}
    assert {text: (h.role, h.unit("length")) for text, h in read.items()} == dict.fromkeys(read, (role, unit))


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("dbh_cm", DBH),
        ("BHD (mm)", DBH * 10),
        ("DBH_in", DBH / 2.54),
        ("Circonférence (m)", DBH * np.pi / 100),
        ("Diameter", DBH),
        ("DAP", [f"{10 * cm:g} mm" for cm in DBH]),
    ],
)
def test_any_unit_gives_the_same_biomass_and_no_warning(cruise, heading, values):
    plots = cruise(stems({heading: values, "Ht_ft": HEIGHT / 0.3048}, without=["dbh_cm"]))
    assert plots["agb_t_ha"] == pytest.approx(T_HA)
    assert cruise.trees["height_m"] == pytest.approx(HEIGHT)
    assert not cruise.warnings
    assert f"“{heading}” is the stem's" in cruise.readings[0]


def test_a_row_of_units_counts_and_the_user_overrides_it(cruise):
    listed = table({"plot": ["-", *PLOT], "species": ["", *["spruce"] * 6], "dbh": ["[mm]", *DBH * 10]})
    assert cruise(listed)["agb_t_ha"] == pytest.approx(T_HA)
    cruise(listed, columns={"dbh": "girth_mm"})
    assert cruise.trees["dbh_cm"] == pytest.approx(DBH / np.pi)


@pytest.mark.parametrize(
    "columns",
    [
        {"dbh": DBH * 10},
        {"dbh": DBH * 4, "height_m": HEIGHT / 2},
        {"dbh": DBH / 2.54, "height": HEIGHT / 0.3048},
    ],
    ids=["millimetres", "thin stems in millimetres", "inches and feet"],
)
def test_implausible_values_with_no_unit_stop_the_run(cruise, columns):
    with pytest.raises(CrownwiseError, match=r"another unit.*DBH_UNIT"):
        cruise(stems(columns, without=["dbh_cm"]))


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"dhb": "dbh_mm"}, "dhb, which no input has"), ({"plot": "thing"}, "is not known")],
)
def test_a_slip_in_columns_is_refused(cruise, columns, message):
    with pytest.raises(CrownwiseError, match=message):
        cruise(stems(), columns=columns)


def test_heights_with_no_unit_are_doubted_beside_inches(cruise):
    with pytest.raises(CrownwiseError, match="HEIGHT_UNIT"):
        cruise(stems({"dbh_in": DBH / 2.54, "height": 1.5 * DBH}, without=["dbh_cm"]))


def test_naming_the_field_of_heights_does_not_vouch_for_its_unit(run, tmp_path):
    (tmp_path / "s.csv").write_text(table({"dbh_cm": [60] * 10, "tall": 100}))
    with pytest.raises(Exception, match="another unit"):
        run("estimatebiomass", INPUT=tmp_path / "s.csv", HEIGHT_FIELD="tall", OUTPUT=tmp_path / "out.gpkg")


NAMES = {
    "Quercus": ["Willow oak", "Chestnut oak", "Chêne rouge", "Traubeneiche", "roble albar", "QURU", "oaks"],
    "Ulmus": ["Cedar elm", "Orme de montagne", "Bergulme", "ULMUS GLABRA Huds."],
    "Acer": ["Douglas maple", "Érable sycomore", "ACSA3", "ACCA5", "maple, red", "Berg-Ahorn"],
    "Fagus": ["Hetre", "Rotbuche", "haya", "FASY", "FagSyl", "Hêtre (Fagus sylvatica)"],
    "Cornus": ["dogwood spp."],
    "Carpinus": ["Hainbuche", "charme"],
    "Picea": ["P. abies", "Épicéa commun", "abeto rojo", "Norway spruce", "Picea sp."],
    "Pinus": ["Pin sylvestre", "pin à crochets", "PIUN", "loblolly", "Schwarzföhre", "pino piñonero"],
    "Pseudotsuga": ["Douglas-fir", "Sapin de Douglas", "coast Douglas fir", "PSME"],
    "Liriodendron": ["Yellow-poplar", "tulip poplar"],
    "Sorbus": ["Eberesche", "mountain ash"],
    "": ["ZZQX", "unknown", "12", "other", "Indet."],
}


@pytest.mark.parametrize("genus", NAMES)
def test_names_and_codes_give_their_genus(genus):
    found = {name: identify(name).genus.capitalize() for name in NAMES[genus]}
    assert found == dict.fromkeys(found, genus)


def test_a_common_name_gives_what_its_latin_name_does():
    assert genus_facts("Zuckerahorn") == genus_facts("Acer saccharum") != genus_facts("Acer rubrum")


def test_wood_density_falls_back_on_the_genus_and_the_family():
    levels = [
        wood_density(identify(name))[1] for name in ("Avicennia alba", "Avicennia x", "Lecythidaceae", "Zz")
    ]
    assert levels == ["species", "genus", "family", ""]
    assert wood_density(identify("Avicennia alba"))[0] == 0.587


@pytest.mark.parametrize(
    "columns",
    [
        {"Genus": "Picea", "Species": "abies"},
        {"genus": "Picea", "species": "PIAB"},
        {"SPCD": 91},
        {"Essence": "Épicéa"},
    ],
)
def test_species_may_come_in_other_columns(cruise, columns):
    assert cruise(stems(columns, without=["species"]))["conif_pct"] == pytest.approx([100, 100])
    assert not cruise.warnings


def test_unknown_names_are_listed_and_every_share_has_a_key(cruise):
    cruise(stems({"species": ["杉", "檜", "XQ"] * 2}))
    assert "These names are not known: XQ, 杉, 檜" in cruise.warnings[0]
    assert "sp_x, 檜; sp_x2, 杉" in cruise.log
