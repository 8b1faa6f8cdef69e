"""One Markov chain: its sweep through the parameters, its adaptation, and what it records.

A sweep is Metropolis within Gibbs:

1. all coefficients and fields at once, by split HMC (`hamiltonian`);
2. each field's variance, decay and smoothness, reparameterised and then centred or non-centred
   (`metropolis`), a random number of times;
3. each cross-loading, if the terms are correlated;
4. the likelihood's shape, if it has one (`shape`);
5. the variances of any smooth effects (`effects`).
"""

import math
from itertools import combinations
from typing import Any

import numpy as np

from standmap.arrays import Floats
from standmap.inference.latent.approximation import WEIGHT, GaussianApproximation
from standmap.inference.latent.effects import update_effects
from standmap.inference.latent.hamiltonian import TargetDensity, split_hmc
from standmap.inference.latent.metropolis import (
    draw_normals,
    update_centred,
    update_noncentred,
    update_reparameterised,
)
from standmap.inference.latent.model import LatentModel, State
from standmap.inference.latent.proposals import adapt_proposal, initial_adaptation, refit_proposal
from standmap.inference.latent.shape import update_shape, update_with_residuals

WARM_UP = 50
_TEMPERED_SWEEPS, _START_TEMPERATURE = 4, 3.0
_TARGET_ACCEPTANCE = 0.8
_LONGEST_STEP = 0.9
_ATTEMPTS, _CHEAP_ATTEMPTS, _EFFECTS_ATTEMPTS = 3, 4, 2
# Centred moves pay only where a plot carries more information than a logistic one can.
_INFORMATIVE_WEIGHT = 0.5
_ADAPTED = (
    "reparameterised",
    "centred",
    "noncentred",
    "cross_loadings",
    "shape_step",
    "step_size",
    "effects_step",
)


def initial_adaptations(state: State) -> dict[str, Floats]:
    """All proposals' adaptation states, and the Hamiltonian step's count and logarithm."""
    equations, count, dimension = state.theta.shape
    sds, sigmas = np.array([0.3, 0.8, 1.0])[:dimension], np.exp(state.theta[0, :, 0])
    per_field = [[initial_adaptation(theta, sds) for theta in row] for row in state.theta]
    crossed = [
        initial_adaptation(np.zeros(1), np.array([0.5 * sigmas[row] / sigmas[field]]))
        for field, row in combinations(range(count), 2)
    ]
    return {
        **dict.fromkeys(("reparameterised", "centred", "noncentred"), np.array(per_field)),
        "cross_loadings": np.array([crossed] * equations),
        "shape_step": initial_adaptation(np.log(state.shape), np.array([0.3])),
        "effects_step": initial_adaptation(state.effects, np.full(len(state.effects), 0.5)),
        "step_size": np.array([0.0, math.log(0.5)]),
    }


class Chain:
    """`arrays` holds a state and its adaptation states, as `arrays()` returns them."""

    def __init__(
        self,
        model: LatentModel,
        approximation: GaussianApproximation,
        arrays: dict[str, Any],
        rng: np.random.Generator,
    ) -> None:
        self.approximation, self.rng = approximation, rng
        self.state = State(*(np.array(arrays[name]) for name in State._fields))
        self.model = model.given_effects(self.state.effects)
        self.adaptations = {name: np.array(arrays[name]) for name in _ADAPTED}
        self.indefinite = int(arrays.get("indefinite", 0))
        self.temperature, self.adapting = 1.0, False
        self.scan_rates: Floats = np.ones(self.state.theta.shape[:2])

    @property
    def eta(self) -> Floats:
        return self.state.eta

    def advance(self, iteration: int) -> None:
        """A sweep. The first few are tempered, to scatter the chains, and the next ones adapt."""
        tempered = iteration < _TEMPERED_SWEEPS
        self.temperature = _START_TEMPERATURE if tempered else 1.0
        self.sweep(adapt=not tempered and iteration < WARM_UP, scan_rates=self.scan_rates)

    def arrays(self) -> dict[str, Any]:
        return {**self.state._asdict(), **self.adaptations, "indefinite": self.indefinite}

    def sweep(self, adapt: bool, centre: bool = True, scan_rates: Floats | None = None) -> None:
        """Update everything. While adapting, the chain does not follow the posterior.

        `scan_rates`, (equations, fields), is the mean visits to each field; one by default.
        """
        model, state, self.adapting = self.model, self.state, adapt
        centre = centre and model.basis is not None and model.basis.invertible
        centre = centre and bool(self.approximation.rows[:, WEIGHT].mean() > _INFORMATIVE_WEIGHT)
        visits = np.ones(state.theta.shape[:2], int)
        if scan_rates is not None:
            visits = (scan_rates + self.rng.random(scan_rates.shape)).astype(int)
        # A wild proposal may overflow; it is then rejected.
        with np.errstate(over="ignore", invalid="ignore"):
            self._update_fields(None)
            for equation in range(len(visits) if model.basis else 0):
                offset = model.likelihood.offset(equation, state.eta)
                for field, count in enumerate(visits[equation]):
                    for visit in range(count):
                        if visit:
                            self._update_fields((equation, field))
                        self._update_covariance(equation, field, offset, centre)
                if model.priors.wishart_df:
                    self._update_loadings(equation, offset)
            if model.likelihood.has_shape:
                adaptation = self.adaptations["shape_step"]
                acceptance = update_shape(
                    model, state, *self._proposal_inputs(adaptation, _CHEAP_ATTEMPTS)
                )
                self._adapt(adaptation, np.log(state.shape), acceptance)
                update_with_residuals(model, state, self.rng, self.temperature)
            if model.shrinkage:
                adaptation = self.adaptations["effects_step"]
                attempts = self._proposal_inputs(adaptation, _EFFECTS_ATTEMPTS)
                acceptance = update_effects(model, self.approximation, state, *attempts)
                self._adapt(adaptation, state.effects, acceptance)
                self.model = model.given_effects(state.effects)

    def refit_proposals(self, theta: Floats) -> None:
        """To all chains' draws so far, (draws, equations, fields, coordinates)."""
        for j, k in np.ndindex(theta.shape[1:3]):
            refit_proposal(self.adaptations["reparameterised"][j, k], theta[:, j, k])

    def _proposal_inputs(self, adaptation: Floats, count: int) -> tuple[Floats, Floats, float]:
        return adaptation, draw_normals(self.rng, count), self.temperature

    def _adapt(self, adaptation: Floats, current: Floats, acceptance: float) -> None:
        if self.adapting:
            adapt_proposal(adaptation, current, acceptance)

    def _update_fields(self, only: tuple[int, int] | None) -> None:
        step_size, target = (
            self.adaptations["step_size"],
            TargetDensity(self.model, self.approximation, self.state, only),
        )
        step = math.exp(step_size[1]) / target.highest_frequency()
        acceptance = split_hmc(target, min(step, _LONGEST_STEP), self.rng)
        if self.adapting and only is None:
            step_size[0] += 1
            if step < _LONGEST_STEP or acceptance < _TARGET_ACCEPTANCE:
                step_size[1] += (acceptance - _TARGET_ACCEPTANCE) * 1.5 / step_size[0] ** 0.75

    def _update_reparameterised(
        self, equation: int, chosen: list[int], offset: Floats, adaptation: Floats, moved: Floats
    ) -> None:
        model, attempts = self.model, self._proposal_inputs(adaptation, _ATTEMPTS + 1 - len(chosen))
        fixed = model.plots, model.factors, model.priors, self.approximation, self.state
        acceptance, indefinite = update_reparameterised(
            *fixed, equation, np.array(chosen), offset, *attempts
        )
        self.indefinite += indefinite
        self._adapt(adaptation, moved, acceptance)

    def _update_covariance(self, equation: int, field: int, offset: Floats, centre: bool) -> None:
        model, state, theta = self.model, self.state, self.state.theta[equation, field]
        self._update_reparameterised(
            equation, [field], offset, self.adaptations["reparameterised"][equation, field], theta
        )
        adaptation = self.adaptations["centred" if centre else "noncentred"][equation, field]
        attempts = self._proposal_inputs(adaptation, _CHEAP_ATTEMPTS)
        if centre:
            self._adapt(adaptation, theta, update_centred(model, state, equation, field, *attempts))
        else:
            fixed = (
                model.plots,
                model.factors.variance_correction,
                model.priors,
                self.approximation.regression,
                state,
            )
            self._adapt(
                adaptation, theta[:1], update_noncentred(*fixed, equation, field, offset, *attempts)
            )

    def _update_loadings(self, equation: int, offset: Floats) -> None:
        pairs = combinations(range(self.model.field_count), 2)
        for (field, row), adaptation in zip(
            pairs, self.adaptations["cross_loadings"][equation], strict=True
        ):
            loading = self.state.unit_lower[equation, row, field : field + 1]
            self._update_reparameterised(equation, [field, row], offset, adaptation, loading)

    def parameters(self) -> dict[str, Floats]:
        """The present coefficients, loadings A, decays, smoothnesses and shape."""
        state, shrinkage = self.state, self.model.shrinkage
        grid_indices = self.model.priors.grid_points[self.model.grid_indices(state.theta)]
        return {
            "theta": state.theta.copy(),
            "beta": state.beta.copy(),
            "loadings": state.unit_lower * np.exp(state.theta[:, None, :, 0]),
            "decay": grid_indices[..., 0],
            "smoothness": grid_indices[..., 1],
            "shape": state.shape[0],
            "effects": shrinkage.variances(state.effects) if shrinkage else np.empty(0),
        }

    def surfaces(self) -> Floats:
        """The present fields at their support, (equations, fields, places)."""
        state, basis = self.state, self.model.basis
        values = np.empty(state.whitened.shape, dtype=np.float32)
        for index, grid_index in np.ndenumerate(self.model.grid_indices(state.theta)):
            assert basis is not None
            values[index] = basis.at_support(
                int(grid_index), state.whitened[index], state.values[index]
            )
        return values
