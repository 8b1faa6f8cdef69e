"""Predictors' effects and the area of applicability, against closed forms and brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from assessment.toy import ToyConfig, ToyFit, simulate
from standmap.assessment.review import review_fit
from standmap.config.load import parse_model
from standmap.design.applicability import Applicability, least_distances, least_distances_numpy
from standmap.design.data import Locations
from standmap.inference.context import FitContext
from standmap.models.family import BayesianFit
from standmap.models.model import fit_model
from standmap.models.storage import load_model, save_model


class Product(ToyFit, BayesianFit):
    """The first term times the second, and nothing of the third."""

    draw_count = 3

    def fields(self):
        return []

    def respond(self, locations, surfaces, draws, rng):
        return np.tile(locations.predictors[:, :2].prod(axis=1), (len(draws), 1, 1))


def test_effects_are_local_where_predictors_go_together():
    """For f = ab with b near a, the effect of a is the integral of E[b | a], so a^2 / 2."""
    sample, a = simulate(2000), np.linspace(-1, 1, 2000)
    sample.table["elev"] = a
    sample.table["canopy_p50"] = a + np.random.default_rng(0).normal(0, 0.02, 2000)
    predictors = ["elev", "canopy_p50", "canopy_cover"]
    config = ToyConfig(response="agb", predictors=predictors, standardize=False)
    model = fit_model(config, sample, FitContext())
    review = review_fit(replace(model, fit=Product(config, ("agb",), 0, 0, 0)), sample)
    first, _, third = review.effects
    assert first.curves[0].mean == pytest.approx(np.square(first.values) / 2 - 1 / 6, abs=0.02)
    assert first.curves[0].size == pytest.approx(np.std(a**2 / 2), rel=0.05)
    assert third.curves[0].size == 0 and review.model.applicability.scale[2] == 0


def test_a_linear_models_effects_are_its_least_squares_slopes_and_survive_saving(tmp_path):
    sample = simulate(300, pca={"canopy": 1})
    sample.table["agb"] += 20 * (sample.table["soil"] == 7)
    sample.table.loc["005", "elev"] = np.nan
    config = parse_model(
        {"response": "agb", "predictors": ["elev", "soil", "canopy"], "varying": []}
    )
    review = review_fit(fit_model(config, sample, FitContext()), sample)
    effects = {each.predictor: each for each in review.effects}
    table = sample.table.dropna()
    plots, _ = review.model.locate(sample.coordinates, sample.table)
    component = plots.predictors[:, review.model.design.names.index("canopy_pc1")]
    terms = np.column_stack(
        [table["elev"], table["soil"] == 1, table["soil"] == 7, component, np.ones(299)]
    )
    slopes, (squares,), *_ = np.linalg.lstsq(terms, table["agb"])
    error = np.sqrt(squares / 294 * np.linalg.inv(terms.T @ terms)[0, 0])

    elev, (curve,) = effects["elev"], effects["elev"].curves
    assert np.polyfit(elev.values, curve.mean, 1)[0] == pytest.approx(slopes[0], abs=0.3 * error)
    reach = elev.values[-1] - table["elev"].mean()
    assert curve.upper[-1] - curve.lower[-1] == pytest.approx(3.92 * error * reach, rel=0.2)
    soil = np.array(effects["soil"].curves[0].mean)
    assert effects["soil"].levels == ["2", "1", "7"]  # the commonest is the baseline
    assert soil[1:] - soil[0] == pytest.approx(slopes[1:3], abs=0.6)
    assert effects["canopy_pc1"].curves[0].size == pytest.approx(
        abs(slopes[3]) * component.std(), rel=0.05
    )

    save_model(review.model, tmp_path / "fit.nc")
    both = review.model.applicability, load_model(tmp_path / "fit.nc").applicability
    assert np.array_equal(*(each.dissimilarity(plots.predictors + 1) for each in both))


@pytest.mark.parametrize(("count", "terms"), [(200, 6), (900, 2)])
def test_dissimilarity_is_the_papers_formula(count, terms):
    rng = np.random.default_rng(0)
    plots, cells = (1000 + rng.normal(0, 50, (n, terms)) for n in (count, 700))
    weights = rng.random(terms)
    lattice = np.column_stack(np.divmod(np.arange(count), 20)) * 100.0
    learnt = Applicability.learn(Locations(lattice, plots), weights)
    scaled_plots, scaled_cells = (x / plots.std(axis=0) * weights for x in (plots, cells))
    usual = pdist(scaled_plots).mean()
    expected = cdist(scaled_cells, scaled_plots).min(axis=1) / usual
    assert learnt.dissimilarity(cells) == pytest.approx(expected, abs=1e-4)
    first, third = np.quantile(np.sort(cdist(scaled_plots, scaled_plots))[:, 1], [0.25, 0.75])
    assert learnt.threshold == pytest.approx((third + 1.5 * (third - first)) / usual)


def test_a_cell_inside_every_range_can_be_unlike_any_plot():
    rng = np.random.default_rng(0)
    plots = rng.random((200, 1)) + rng.normal(0, 0.03, (200, 2))
    learnt = Applicability.learn(Locations(rng.random((200, 2)), plots))
    like, unlike = learnt.dissimilarity(np.array([[0.5, 0.5], [0.2, 0.8]]))
    assert like < learnt.threshold < unlike


def test_clustered_plots_are_held_out_by_cluster():
    rng = np.random.default_rng(0)
    places = np.repeat(rng.random((40, 2)), 5, axis=0) + rng.normal(0, 1e-3, (200, 2))
    plots = np.repeat(rng.normal(size=(40, 3)), 5, axis=0) + rng.normal(0, 0.01, (200, 3))
    learnt = Applicability.learn(Locations(places, plots))
    scaled, cluster = plots / plots.std(axis=0), np.arange(200) // 5
    apart = np.where(cluster[:, None] == cluster, np.inf, cdist(scaled, scaled)).min(axis=1)
    # A few clusters lie so near each other that they are held out together.
    assert np.mean(np.isclose(learnt.held_out, apart / pdist(scaled).mean())) > 0.9


@pytest.mark.parametrize(("places", "plots"), [(1, 1), (33, 7), (100, 40), (3000, 500)])
def test_least_distances_equal_their_twin(places, plots):
    both = np.split(
        np.random.default_rng(0).normal(size=(places + plots, 3)).astype("f4"), [places]
    )
    both = [each[np.argsort(each[:, 0])] for each in both]
    assert least_distances(*both) == pytest.approx(least_distances_numpy(*both), abs=1e-6)
