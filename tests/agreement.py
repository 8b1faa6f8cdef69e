"""Whether two fits of one model have the same posterior."""

import numpy as np
import pytest


def assert_same_parameters(fast, exact):
    """Means are within a tenth of an sd, and sds within a tenth."""
    found, expected = (model._model.fit.parameters() for model in (fast, exact))
    for name in expected:
        # Variances and ranges have tails so long that their own sds have no steady estimate.
        scale = np.asarray if name.startswith("beta") else np.log
        ours, theirs = scale(found[name]), scale(expected[name])
        print(name, (ours.mean() - theirs.mean()) / theirs.std(), ours.std() / theirs.std())
        assert ours.mean() == pytest.approx(theirs.mean(), abs=0.1 * theirs.std()), name
        assert ours.std() == pytest.approx(theirs.std(), rel=0.1), name
