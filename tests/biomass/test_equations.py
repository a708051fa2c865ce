import numpy as np
import pytest

from crownwise.core.allometry import equations as eq
from crownwise.core.allometry.plot_sums import (
    HEIGHT_DENSITY_START,
    fit_height_density,
    height_density_biomass,
)
from crownwise.core.data.species import genus_facts


def test_crown_equations_give_the_check_values():
    assert eq.BIOMASS_EQUATIONS["jucker_broadleaf"](height_m=20, crown_d_m=6) == pytest.approx(
        250.4, abs=0.05
    )
    assert eq.BIOMASS_EQUATIONS["jucker_conifer"](height_m=20, crown_d_m=6) == pytest.approx(586.4, abs=0.05)
    assert eq.GLOBAL_DIAMETER(height_m=20, crown_d_m=6) == pytest.approx(26.83, abs=0.005)


@pytest.mark.parametrize(
    ("name", "dbh", "kg"),
    [
        ("naidu_dominant", 15, 53.443),
        ("naidu_suppressed", 10, 21.478),
        ("jenkins_spruce", 54.2, 1386.905),
        ("chave_tropical", 30, 0.0673 * (0.6 * 30**2 * 20) ** 0.976),
    ],
)
def test_stem_equations_give_the_check_values(name, dbh, kg):
    assert eq.BIOMASS_EQUATIONS[name](dbh_cm=dbh, height_m=20, wood_density=0.6) == pytest.approx(
        kg, abs=0.001
    )


def test_a_region_without_conifers_falls_back_on_the_global_diameter():
    assert eq.diameter_equation("palearctic_boreal", "conifer")(height_m=20, crown_d_m=6) == pytest.approx(
        1.43 * 120**0.649
    )
    assert eq.diameter_equation("neotropic_tropical", "conifer") is eq.GLOBAL_DIAMETER


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("Picea abies", ("conifer", "jenkins_spruce")),
        ("Douglas-fir", ("conifer", "jenkins_douglas_fir")),
        ("balsam fir", ("conifer", "jenkins_fir_hemlock")),
        ("FAGUS_SYLVATICA", ("broadleaf", "jenkins_oak_beech")),
        ("Acer saccharum", ("broadleaf", "jenkins_oak_beech")),
        ("Deciduous", ("broadleaf", "")),
        ("ZZQX", ("", "")),
    ],
)
def test_names_give_group_and_equation(name, facts):
    assert genus_facts(name) == facts


@pytest.mark.parametrize(
    ("coefficients", "kg"), [(HEIGHT_DENSITY_START, 42.01), ((3.32442, 6.57091, -2.03501), 66.57)]
)
def test_height_density_equation_gives_the_check_values(coefficients, kg):
    assert height_density_biomass(coefficients, np.array([11.0]), np.array([1500.0])) == pytest.approx(
        kg, abs=0.01
    )


def test_plot_sums_recover_the_equation_despite_an_empty_plot():
    rng = np.random.default_rng(0)
    plot, hectares = rng.integers(1, 20, 600), np.full(20, 0.07)
    height = rng.uniform(5, 10, 600) + plot / 2
    trees = height_density_biomass((1, 2.5, -0.4), height, (np.bincount(plot) / hectares)[plot])
    fit = fit_height_density(height, plot, hectares, np.bincount(plot, trees))
    assert fit.coefficients == pytest.approx([1, 2.5, -0.4], abs=1e-4)
    assert fit.totals[0] == 0


def test_plot_sums_without_trees_are_zero():
    assert not fit_height_density(np.empty(0), np.empty(0, int), np.ones(3), np.ones(3)).totals.any()
