"""A regression's predictions in plain NumPy, to hold the kernels to."""

import numpy as np

from standmap.posterior.mixture import summarize_mixture_numpy
from standmap.spatial.predict.conditioning import condition_exactly


def eta_moments(regression, places, fields=None):
    """Means and variances, (equations, draws, places); by default under exact conditioning."""
    fields = fields or condition_exactly(regression.fields, places.coordinates)
    fixed = regression.fixed_moments(places.predictors)
    return regression.add_fields(fixed, places.predictors, fields, slice(None))


def exact_summaries(fit, places, probabilities):
    """Of a new plot under a Gaussian fit: (STATISTICS, responses, places)."""
    means, variances = eta_moments(fit.regression, places)
    parts = zip(
        means, variances + fit.response.variances[..., None], fit.response.transforms, strict=True
    )
    return np.stack([summarize_mixture_numpy(*part, probabilities) for part in parts], axis=1)


def assert_scored_alike(predictor, places):
    """Conditioning once for both gives the summaries and the draws that each gives alone."""
    (summary, draw), alone = predictor.summary_and_sampler(places), predictor.summarize(places)
    np.testing.assert_allclose(summary.values, alone.values, rtol=1e-3, atol=1e-4)
    for name, layer in alone.extras.items():
        np.testing.assert_allclose(summary.extras[name], layer, rtol=1e-5)
    assert np.array_equal(
        draw(np.random.default_rng(0)), predictor.sample(places, np.random.default_rng(0))
    )
