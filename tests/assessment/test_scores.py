import numpy as np
import pytest
from scipy.stats import beta, kstest

from assessment.toy import normal_crps
from standmap.assessment import scores


def test_crps_equals_its_definition_by_pairs():
    rng = np.random.default_rng(0)
    draws, observed = rng.gamma(2, size=(9, 5)), rng.gamma(2, size=5)
    pairs = np.abs(draws[:, None] - draws).sum(axis=(0, 1)) / (2 * 9 * 8)
    assert scores.crps(draws, observed) == pytest.approx(np.abs(draws - observed).mean(0) - pairs)
    assert scores.crps(draws[:1], observed) == pytest.approx(np.abs(draws[0] - observed))


def test_crps_is_unbiased_with_only_three_draws():
    draws = np.random.default_rng(0).normal(1e4, 2, size=(3, 200_000)).astype(np.float32)
    found = scores.crps(draws, np.full(200_000, 1e4 + 1)).mean()
    assert found == pytest.approx(normal_crps(0, 2, 1), rel=0.01)


def test_the_probability_transform_is_uniform_even_for_counts():
    rng = np.random.default_rng(0)
    draws, observed = rng.poisson(0.7, size=(20, 5000)), rng.poisson(0.7, 5000)
    assert kstest(scores.probability_transform(draws, observed, rng), "uniform").pvalue > 0.01
    assert kstest(scores.probability_transform(draws, 2 * observed, rng), "uniform").pvalue < 1e-6


def test_error_scores_by_hand():
    summary = np.array([[3.0, 8.0], [1, 1], [2, 9], [0, 5], [4, 11]])
    found = scores.error_scores(summary, np.array([0.0, 12.0]), np.array([1.0, 2.0]))
    assert found == pytest.approx(
        {
            "rmspe": np.sqrt(12.5),
            "rmspe_median": np.sqrt(6.5),
            "mae": 3.5,
            "bias": -0.5,
            "crps": 1.5,
            "coverage": 0.5,
            "width": 5,
        }
    )


def test_the_four_rules_by_hand():
    probabilities = np.array([[0.5, 0.3, 0.2], [0.4, 0.4, 0.2], [1, 0, 0]]).T
    counts = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 1]]).T
    expected = [
        [0, 0.6 - 0.38 - 1, 0.3 / np.sqrt(0.38), np.log(0.3)],
        [0.5, 0.8 - 0.36 - 1, 0.4 / 0.6, np.log(0.4)],
        [0, -2, 0, np.log(1e-6)],
    ]
    assert pytest.approx(np.array(expected)) == scores.rule_totals(probabilities, counts).T


def test_counts_score_as_their_single_trees_do():
    probabilities, trees = np.array([[0.5], [0.3], [0.2]]), np.eye(3)[:, [0, 0, 2, 0, 2]]
    singly = scores.rule_totals(np.repeat(probabilities, 5, axis=1), trees).sum(axis=1)
    assert scores.rule_totals(probabilities, np.array([[3], [0], [2]]))[:, 0] == pytest.approx(
        singly
    )


@pytest.mark.parametrize("count", [200, 30_000])
def test_the_interval_of_a_hit_rate_is_the_beta_posterior(count):
    hits = (np.arange(count) < 0.3 * count).astype(float)
    rng = np.random.default_rng(0)
    ends = scores.rule_intervals(hits[None], np.ones(count), (0.025, 0.975), rng)[:, 0]
    exact = beta(0.3 * count, 0.7 * count)
    assert ends == pytest.approx(exact.ppf([0.025, 0.975]), abs=0.25 * exact.std())


def test_confusion_has_observed_rows_and_reliability_counts_trees():
    probabilities, counts = np.array([[0.85, 0.25], [0.15, 0.75]]), np.array([[3, 2], [1, 0]])
    assert scores.confusion_matrix(probabilities, counts).tolist() == [[3, 2], [1, 0]]
    expected = [[0.15, 0.25, 0.75, 0.85], [0.25, 1, 0, 0.75], [4, 2, 2, 4]]
    assert scores.reliability(probabilities, counts) == pytest.approx(np.array(expected))
