"""One Markov chain: its sweep through the parameters, its tuning, and what it records."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from standmap.arrays import Floats
from standmap.models.latent.guide import Guide
from standmap.models.latent.hamiltonian import Landscape, follow_trajectory
from standmap.models.latent.model import LatentModel, State
from standmap.models.latent.moves import Mover
from standmap.models.latent.proposals import Proposal

_ACCEPTANCE = 0.8
_LONGEST_STEP = 0.9
# Centred moves pay only where a plot carries more information than a logistic one can.
_INFORMATIVE_WEIGHT = 0.5
_TUNING = ("framed", "centred", "scaled", "crossed", "shaped", "stride")


def _pairs(model: LatentModel) -> list[tuple[int, int]]:
    correlated = model.priors.wishart_df is not None
    return list(combinations(range(model.field_count), 2)) if correlated else []


def blank_tuning(model: LatentModel, state: State) -> dict[str, Floats]:
    """The memories of all proposals, and the Hamiltonian step's count and logarithm."""
    equations, count, dimension = state.theta.shape
    sds = np.array([0.3, 0.8, 1.0])[:dimension]
    framed = np.array([Proposal.blank(theta, sds) for theta in state.theta.reshape(-1, dimension)])
    framed = framed.reshape(equations * count, 2 + dimension + dimension**2)
    sigmas = np.exp(state.theta[0, :, 0])
    crossed = [
        Proposal.blank(np.zeros(1), np.array([0.5 * sigmas[row] / sigmas[field]]))
        for field, row in _pairs(model)
    ]
    return {
        "framed": framed,
        "centred": framed.copy(),
        "scaled": np.array([Proposal.blank(row[2:3], sds[:1]) for row in framed]),
        "crossed": np.array(crossed * equations),
        "shaped": Proposal.blank(np.log([state.shape]), np.array([0.3])),
        "stride": np.array([0.0, math.log(0.5)]),
    }


class Chain:
    """`arrays` holds a state and its tuning, as `arrays()` returns them."""

    def __init__(
        self, model: LatentModel, guide: Guide, arrays: dict[str, Any], rng: np.random.Generator
    ) -> None:
        self.model, self.state = model, State.of(arrays)
        self.mover = Mover(model, guide, self.state, rng)
        self.mover.indefinite = int(arrays.get("indefinite", 0))
        self.tuning = {name: np.array(arrays[name]) for name in _TUNING}
        dimension = model.priors.dimension
        self._framed = [Proposal(row, dimension) for row in self.tuning["framed"]]
        self._centred = [Proposal(row, dimension) for row in self.tuning["centred"]]
        self._scaled = [Proposal(row, 1) for row in self.tuning["scaled"]]
        self._crossed = [Proposal(row, 1) for row in self.tuning["crossed"]]
        self._shaped = Proposal(self.tuning["shaped"], 1)

    def arrays(self) -> dict[str, Any]:
        return {**self.state.arrays(), **self.tuning, "indefinite": self.mover.indefinite}

    def sweep(self, adapt: bool, centre: bool = True, effort: Floats | None = None) -> None:
        """Update everything. While adapting, the chain does not follow the posterior.

        `effort`, (equations, fields), is the mean number of visits to each field; one by default.
        """
        basis, state = self.model.basis, self.state
        informative = self.mover.guide.weight.mean() > _INFORMATIVE_WEIGHT
        centre = bool(centre and informative and basis and basis.invertible)
        visits = np.ones(state.theta.shape[:2], int)
        if effort is not None:
            visits = (effort + self.mover.rng.random(effort.shape)).astype(int)
        # A wild proposal may overflow; it is then rejected.
        with np.errstate(over="ignore", invalid="ignore"):
            self._move_fields(adapt)
            for equation in range(len(visits) if basis else 0):
                offset = self.model.likelihood.offset(equation, state.eta)
                for field, count in enumerate(visits[equation]):
                    for visit in range(count):
                        if visit:
                            self._move_fields(False, (equation, field))
                        self._move_covariance(equation, field, offset, adapt, centre)
                self._move_loadings(equation, offset, adapt)
            if self.model.likelihood.has_shape:
                chance = self.mover.shape(self._shaped)
                if adapt:
                    self._shaped.learn(np.log([state.shape]), chance)

    def _move_fields(self, adapt: bool, only: tuple[int, int] | None = None) -> None:
        mover, stride = self.mover, self.tuning["stride"]
        landscape = Landscape(self.model, mover.guide, self.state, only)
        step = math.exp(stride[1]) / landscape.stiffness()
        chance = follow_trajectory(landscape, self.state, min(step, _LONGEST_STEP), mover.rng)
        if adapt:
            stride[0] += 1
            if step < _LONGEST_STEP or chance < _ACCEPTANCE:
                stride[1] += (chance - _ACCEPTANCE) * 1.5 / stride[0] ** 0.75

    def _move_covariance(
        self, equation: int, field: int, offset: Floats | float, adapt: bool, centre: bool
    ) -> None:
        mover, index = self.mover, equation * self.model.field_count + field
        theta = self.state.theta[equation, field]
        chance = mover.in_frame(equation, field, None, offset, self._framed[index])
        if adapt:
            self._framed[index].learn(theta, chance)
        if centre:
            chance = mover.centred(equation, field, self._centred[index])
            if adapt:
                self._centred[index].learn(theta, chance)
        else:
            chance = mover.rescale(equation, field, offset, self._scaled[index])
            if adapt:
                self._scaled[index].learn(theta[:1], chance)

    def _move_loadings(self, equation: int, offset: Floats | float, adapt: bool) -> None:
        mover, state = self.mover, self.state
        pairs = _pairs(self.model)
        for index, (field, row) in enumerate(pairs):
            proposal = self._crossed[equation * len(pairs) + index]
            chance = mover.in_frame(equation, field, row, offset, proposal)
            if adapt:
                proposal.learn(state.unit[equation, row, field : field + 1], chance)

    def parameters(self) -> dict[str, Floats]:
        """The present coefficients, loadings A, decays, smoothnesses and shape."""
        state, priors = self.state, self.model.priors
        correlations = np.array(
            [[priors.correlation_of(*pair) for pair in enumerate(theta)] for theta in state.theta]
        ).reshape(*state.theta.shape[:2], 2)
        return {
            "beta": state.beta.copy(),
            "loadings": state.unit * np.exp(state.theta[:, None, :, 0]),
            "decay": correlations[..., 0],
            "smoothness": correlations[..., 1],
            "shape": state.shape.copy(),
        }

    def surfaces(self) -> Floats:
        """The present fields at their support, (equations, fields, places)."""
        state = self.state
        values = np.empty(state.white.shape, dtype=np.float32)
        for index in np.ndindex(values.shape[:2]):
            factor = self.model.held_factor(index[1], state.theta[index])
            values[index] = factor.at_support(state.white[index])
        return values
