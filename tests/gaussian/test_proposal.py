import numpy as np
import pytest
from scipy import stats

from standmap.inference.collapsed.proposal import Proposal

PROPOSAL = Proposal.of(
    np.array([0.7, 0.3]),
    np.array([[0.0, 0.0], [2.0, -1.0]]),
    np.array([[[1, 0.5], [0.5, 1]], [[0.1, 0], [0, 2]]]),
    np.array([[1, 0], [0, 1], [1, 1]]),
)


def test_the_density_is_scipys_mixture_of_t_distributions():
    points = PROPOSAL.draw(20, np.random.default_rng(0))
    each = zip(PROPOSAL.centres, PROPOSAL.roots, PROPOSAL.df, strict=True)
    parts = [stats.multivariate_t(c, root @ root.T, df).pdf(points) for c, root, df in each]
    assert PROPOSAL.log_density(points) == pytest.approx(np.log(PROPOSAL.shares @ parts))


@pytest.mark.parametrize("persistence", [0.5, 0.95])
def test_a_near_step_is_reversible_and_stays_near(persistence):
    rng = np.random.default_rng(1)
    before = PROPOSAL.draw(6000, rng)
    after = np.array([PROPOSAL.draw_near(point, persistence, rng) for point in before])
    # Under reversibility, any function of a point is as likely to rise as to fall.
    for function in (PROPOSAL.log_density, lambda p: p[:, 0], lambda p: np.abs(p[:, 1])):
        assert stats.wilcoxon(function(after) - function(before)).pvalue > 0.001
    assert stats.spearmanr(before[:, 0], after[:, 0]).statistic > persistence - 0.1
