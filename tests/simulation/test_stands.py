import numpy as np
import pytest
from scipy.spatial.distance import pdist

from crownwise.core.allometry.equations import BIOMASS_EQUATIONS
from crownwise.core.runtime.errors import CrownwiseError
from crownwise.core.simulation.canopy import top_is_visible
from crownwise.core.simulation.growing import simulate_stand
from crownwise.core.simulation.stand import field_plots


@pytest.mark.parametrize(
    ("scenario", "trees", "distance"),
    [("separate", 186, 6.5), ("touching", 234, 5.25), ("overlapping", 261, 4.0)],
)
def test_the_published_scenarios_have_their_counts_spacing_and_widths(scenario, trees, distance):
    stand = simulate_stand(scenario)
    assert len(stand) == trees
    assert distance <= pdist(np.column_stack([stand.x, stand.y])).min() < 1.02 * distance
    assert stand.crown_d_m.mean() == pytest.approx(5.25, abs=0.35)


def test_a_seed_fixes_the_stand():
    first, again, other = (simulate_stand(size=50, seed=seed) for seed in (3, 3, 4))
    assert np.array_equal(first.x, again.x)
    assert np.array_equal(first.agb_kg, again.agb_kg)
    assert not np.isin(other.x, first.x).any()


def test_the_mixed_stand_varies_and_hides_some_stems():
    stand = simulate_stand()
    plots, seen = field_plots(stand), top_is_visible(stand)
    assert 0.25 < np.mean(stand.group == "conifer") < 0.75
    assert 0.15 < np.mean(~seen) < 0.4
    assert stand.height_m[~seen].mean() < 0.7 * stand.height_m[seen].mean()
    assert plots.agb_t_ha.std() > 0.25 * plots.agb_t_ha.mean()
    assert plots.trees_ha.std() > 0.12 * plots.trees_ha.mean()


def test_biomass_follows_the_published_equation():
    stand = simulate_stand("separate", 30)
    assert stand.agb_kg == pytest.approx(BIOMASS_EQUATIONS["jenkins_spruce"](dbh_cm=stand.dbh_cm))


def test_plots_sum_the_trees_within_their_radius():
    stand = simulate_stand(size=100)
    plots = field_plots(stand, radius=10)
    inside = np.hypot(stand.x - plots.x[:, None], stand.y - plots.y[:, None]) < 10
    assert plots.stems == pytest.approx(inside.sum(axis=1), abs=1)
    assert plots.agb_t_ha.sum() == pytest.approx(
        (inside @ stand.agb_kg).sum() / 1000 / (np.pi / 100), rel=0.01
    )


def test_seedlings_are_small_and_their_biomass_is_unknown():
    stand = simulate_stand("seedlings")
    assert 0.2 <= stand.crown_d_m.min() < 0.3
    assert 1.0 < stand.crown_d_m.max() <= 1.2
    assert np.array_equal(np.isnan(stand.agb_kg), stand.height_m <= 1.3)
    assert np.isnan(field_plots(stand).agb_t_ha).mean() > 0.9


@pytest.mark.parametrize(
    ("arguments", "message"), [(("jungle",), "no scenario jungle"), (("seedlings", 600), "from 10 to 500 m")]
)
def test_impossible_stands_are_refused(arguments, message):
    with pytest.raises(CrownwiseError, match=message):
        simulate_stand(*arguments)
