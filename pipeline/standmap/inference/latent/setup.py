"""From a configuration and plots to a latent model: its basis and default priors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats, Integers
from standmap.config.families.latent import LatentConfig
from standmap.design.data import TrainingData, with_intercept
from standmap.design.smooth import SmoothBasis
from standmap.inference.context import FitContext
from standmap.inference.latent.bases import LowRankBasis, basis_for
from standmap.inference.latent.clusters import Clusters
from standmap.inference.latent.model import LatentModel, Shrinkage
from standmap.inference.latent.priors import ParameterGrid, Priors, tabulate_grids
from standmap.inference.priors import (
    LONG_RANGE,
    LONG_RANGE_NOTE,
    StatedVariances,
    decay_prior,
    has_long_range,
)
from standmap.inference.process_choice import choose_process
from standmap.likelihoods.base import ConditionalLikelihood
from standmap.likelihoods.categorical import Categorical
from standmap.posterior.hurdle import LOGISTIC_VARIANCE
from standmap.spatial.correlation import effective_range
from standmap.spatial.pattern import Pattern
from standmap.spatial.process.base import Places, Process
from standmap.spatial.process.hexagons import HexagonProcess
from standmap.spatial.process.knots import KnotProcess
from standmap.spatial.process.registry import PROCESSES

# Each field of an exact process costs plots^2, so one field affords more plots than many do.
_EXACT_UP_TO, _ALWAYS_EXACT_UP_TO = 600, 250
_SMOOTHNESS_GRID_SIZE = 8
_INTERPOLATED_STEP = 0.18  # in log decay; between nodes a correlation then errs by under 0.005
_MOST_DIRECTION_VALUES = 4_000_000
_MOST_HEXAGON_CLUSTERS = 256


class Scale(NamedTuple):
    """What the link implies for default priors: a typical intercept and field variance."""

    intercept: float = 0.0
    variance: float = LOGISTIC_VARIANCE


class Setup(NamedTuple):
    """A model, and what its columns and fields stand for."""

    model: LatentModel
    terms: tuple[str, ...]  # "intercept" first; the others enter as (value - centre) / spread
    centre: Floats
    spread: Floats
    basis: SmoothBasis | None  # whose columns follow the terms'
    field_names: tuple[str, ...]
    field_terms: list[int]
    process: Process | None  # on the ground, with no anisotropy
    process_name: str
    notes: list[str]
    jointly: bool  # whether it is set up for the sampler in `joint`


def set_up(
    config: LatentConfig,
    data: TrainingData,
    context: FitContext,
    likelihood: ConditionalLikelihood,
    scale: Scale,
    large: str,
    smooth: SmoothBasis | None = None,
    anisotropy: Floats | None = None,
) -> Setup:
    """`large` is what `process: auto` picks for many plots."""
    centre, spread = data.predictors.mean(axis=0), data.predictors.std(axis=0)
    spread, shrinkage = np.where(spread > 0, spread, 1.0), None
    design = with_intercept((data.predictors - centre) / spread)
    if smooth is not None:
        centre, spread = smooth.inputs.centre, smooth.inputs.spread
        design = with_intercept(smooth.at_plots(data.predictors))
        shrinkage = Shrinkage(np.repeat([0, 1], [len(centre), smooth.size]), scale.variance)

    process, name, notes = None, "", list[str]()
    if data.varying:
        fields = likelihood.equations * len(data.varying)
        largest = max(int(_EXACT_UP_TO / math.sqrt(fields)), _ALWAYS_EXACT_UP_TO)
        name, notes = choose_process(config, len(design), largest, large)
        process = PROCESSES[name].configured(config, Places(data.coordinates, data.knots))
        notes += process.notes()
    terms, pattern = ("intercept", *data.terms), Pattern(data.coordinates)
    names, field_terms = data.varying, [terms.index(term) for term in data.varying]
    if name != "knots" and has_long_range(config, data.varying, pattern):
        names, field_terms = (*names, LONG_RANGE), [*field_terms, 0]
        notes.append(LONG_RANGE_NOTE)
    to_terms = np.eye(design.shape[1], len(terms)) * np.append(1.0, spread)
    to_terms[0, 1:] = centre
    embedding = to_terms[:, field_terms]

    # A slope's field counts as much over two standard deviations as the intercept's.
    sizes = ((design @ embedding) ** 2).mean(axis=0) * np.where(field_terms, 4, 1)
    mean, precision = _coefficient_priors(config, design.shape[1], scale)
    shapes, scales, df = _variance_priors(config, names, scale.variance / sizes)
    jointly = _suits_joint_sampler(config, likelihood, process)
    grids = _grids(config, names, pattern, process, jointly)
    priors = Priors(mean, precision, shapes, scales, df, *grids)
    basis = None
    if process is not None:
        whole = Clusters(np.zeros(len(design), np.intp))
        clusters = whole if jointly else _clusters(likelihood, process)
        basis = basis_for(process.under(anisotropy), clusters)
        # Chains hold up to twice the draws in float32, and collecting them makes two more copies.
        per_draw = likelihood.equations * (len(names) * basis.size + basis.plots)
        basis.factorise(priors.grid_points[:, :2].tolist(), context, 16 * context.draws * per_draw)
        if jointly and isinstance(basis, LowRankBasis):
            basis.align(middle=priors.grids[0, 0] + priors.grids[0, 1] // 2)
    model = LatentModel(design.T, embedding, likelihood, priors, basis, shrinkage)
    model = model.given_effects(np.zeros(2))
    described = terms, centre, spread, smooth, names, field_terms, process, name, notes
    return Setup(model, *described, jointly)


def _suits_joint_sampler(
    config: LatentConfig, likelihood: ConditionalLikelihood, process: Process | None
) -> bool:
    """Amounts pin a field down too firmly for it, and smoother factors interpolate badly."""
    return process is not None and config.has_plain_fields and isinstance(likelihood, Categorical)


def _clusters(likelihood: ConditionalLikelihood, process: Process) -> Clusters:
    """More information pins down more directions of a field, which takes more clusters."""
    coordinates, size = process.coordinates, len(process.support)
    if isinstance(process, HexagonProcess):
        if size <= _MOST_HEXAGON_CLUSTERS:
            return Clusters(process.positions)
        return Clusters.split(coordinates, _MOST_HEXAGON_CLUSTERS)
    intercepts, shape = likelihood.start()
    weights = likelihood.curvature(np.tile(intercepts[:, None], len(coordinates)), shape)
    wanted = 4 * math.sqrt(weights.sum(axis=1).mean())
    affordable = max(_MOST_DIRECTION_VALUES / size, 8)
    return Clusters.split(coordinates, int(min(max(wanted, 32), 192, affordable)))


def _coefficient_priors(config: LatentConfig, columns: int, scale: Scale) -> tuple[Floats, Floats]:
    """Means and precisions. Under smooth effects, only the intercept's precision stands."""
    sds = config.priors.coefficient_sd * np.append(2.0, np.ones(columns - 1))
    return np.append(scale.intercept, np.zeros(columns - 1)), sds**-2.0


def _variance_priors(
    config: LatentConfig, names: Sequence[str], guesses: Floats
) -> tuple[Floats, Floats, float]:
    """`Priors.shapes`, `scales` and `wishart_df`."""
    every = np.arange(len(names))
    groups = [every] if config.correlated and names else list(every[:, None])
    blocks = StatedVariances.of_processes(config).blocks(groups, names, guesses)
    scales = np.array([scale / 2 for block in blocks for scale in block.scale], float)
    if len(blocks) == len(names):
        return np.array([block.df / 2 for block in blocks], float), scales, 0.0
    shape = max((blocks[0].df - len(names) + 1) / 2, 1)
    return np.full(len(names), shape, float), scales, float(blocks[0].df)


def _grids(
    config: LatentConfig,
    names: Sequence[str],
    pattern: Pattern,
    process: Process | None,
    interpolated: bool,
) -> tuple[Integers, Floats]:
    smoothness = ParameterGrid((config.smoothness or 0.5,))
    if isinstance(process, HexagonProcess):
        return tabulate_grids([ParameterGrid((1.0,)) for _ in names], smoothness)
    if config.estimates_smoothness:
        low, high = config.priors.smoothness
        smoothness = ParameterGrid.between(low, high, _SMOOTHNESS_GRID_SIZE, uniform=True)
    decays = []
    for name in names:
        low, high, uniform = decay_prior(config, name, pattern)
        if isinstance(process, KnotProcess) and len(process.support) > 1:
            # Knots cannot carry a range below their own spacing: such a field would be mere noise.
            knots = Pattern(process.support)
            reach = min(knots.spacing, knots.extent / 4)
            highest = (
                float(effective_range(config.correlation, 1.0, config.smoothness or 1.0)) / reach
            )
            high = high if uniform else min(high, max(highest, 4 * low))
        if interpolated:
            count = math.ceil(math.log(high / low) / _INTERPOLATED_STEP) + 1
            decays.append(ParameterGrid.spanning(low, high, count, uniform))
            continue
        count = int(np.clip(math.log(high / low) / 0.1, 8, 64)) // (1 + config.estimates_smoothness)
        decays.append(ParameterGrid.between(low, high, count, uniform))
    return tabulate_grids(decays, smoothness)
