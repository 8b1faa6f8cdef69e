"""Spatially varying coefficients at new places."""

from functools import cached_property

import numpy as np

from standmap.arrays import Floats
from standmap.cautions import Caution
from standmap.design.data import Locations
from standmap.design.transforms import Transform
from standmap.numerics.lanes import SINGLES
from standmap.posterior.linear import LinearPredictor, shift_in_eta
from standmap.posterior.mixture import (
    NONE,
    SUMMARY_ROWS,
    finish,
    summarize_strip,
    with_scores,
    working_unit,
)
from standmap.posterior.prediction import STATISTICS, Request
from standmap.posterior.regression import Regression
from standmap.spatial.predict.conditioning import Conditioner


class CoefficientSurfaces:
    """With no noise to hide errors in, coefficients need a self-check of their own.

    It runs on first use, unless a `conditioner` that was checked without noise is given.
    """

    def __init__(
        self,
        regression: Regression,
        request: Request,
        probe: Locations,
        conditioner: Conditioner | None = None,
    ) -> None:
        self._regression, self._conditioner = regression, conditioner
        self._levels, self._probe = with_scores(request.probabilities, SINGLES), probe.coordinates
        self.warnings: tuple[Caution, ...] = ()

    @cached_property
    def _linear(self) -> LinearPredictor:
        surfaces = self._regression.coefficients()
        fixed = surfaces.beta[..., 0]
        scaling = fixed.mean(axis=1), working_unit(fixed.var(axis=1), Transform())
        linear = LinearPredictor(
            surfaces,
            Request(),
            _bare(self._probe),
            shift_in_eta(),
            None,
            scaling,
            self._conditioner,
        )
        self.warnings = tuple(each.within("Coefficient surfaces") for each in linear.warnings)
        return linear

    def summarize(self, coordinates: Floats) -> Floats:
        """(STATISTICS, coefficients, places), in the order of `Regression.varying`."""
        out = np.empty((len(STATISTICS), len(self._regression.varying), len(coordinates)))
        if not out.shape[1]:
            return out
        linear = self._linear
        strip = np.empty((linear.equations, SUMMARY_ROWS, SINGLES), np.float32)
        for places, eta in linear.strips(_bare(coordinates)):
            for means, variances, summary in zip(*eta, strip, strict=True):
                summarize_strip(means, variances, NONE, self._levels, summary)
            out[..., places] = strip.swapaxes(0, 1)[: len(out), :, : len(places)]
        assert linear.scaling is not None
        centres, units = linear.scaling
        return finish(out, Transform(), centres[:, None], units[:, None])


def _bare(coordinates: Floats) -> Locations:
    return Locations(coordinates, np.empty((len(coordinates), 0)))
