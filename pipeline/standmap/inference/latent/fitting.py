"""Fit a latent model from a configuration and plots."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from standmap.arrays import Floats
from standmap.config.families.latent import LatentConfig
from standmap.design.data import TrainingData
from standmap.inference import choices, names
from standmap.inference.context import FitContext
from standmap.inference.convergence import chains_for
from standmap.inference.criteria import information_criteria
from standmap.inference.latent.recording import LatentDraws, Run
from standmap.inference.latent.sampler import sample_in_turn, sample_jointly
from standmap.inference.latent.setup import Scale, Setup, set_up
from standmap.inference.log_likelihood import LogLikelihood
from standmap.inference.parameters import Estimate
from standmap.inference.priors import unused_priors
from standmap.inference.result import RegressionPosterior
from standmap.likelihoods.base import ConditionalLikelihood
from standmap.posterior.regression import Regression, links_by_equation
from standmap.posterior.smooth_effects import SmoothEffects
from standmap.spatial.predict.field import Field
from standmap.spatial.process.hexagons import HexagonEffects, HexagonProcess
from standmap.spatial.process.nngp import NeighbourProcess

_MOST_COLUMNS = 32  # the sampler's cost grows with their square


class LatentFit(NamedTuple):
    posterior: RegressionPosterior
    shapes: Floats  # the likelihood's, in the kept draws
    traces: Mapping[str, Floats]  # (chains, iterations, ...), as the sampler has them


def fit_latent(
    config: LatentConfig,
    data: TrainingData,
    context: FitContext,
    likelihood: ConditionalLikelihood,
    equations: Sequence[str],
    stream: str,
    scale: Scale,
    large: str = "nngp",
) -> LatentFit:
    """`stream` names the random numbers and checkpoints."""
    basis, anisotropy, notes = None, None, []
    estimates: dict[str, Estimate] = {}
    suffix = f"[{equations[0]}]" * (len(equations) == 1)
    if choices.is_smooth(config, data) or (config.anisotropy and data.varying):
        selection = choices.select_by_proxy(config, data, likelihood.proxy(), context)
        if choices.is_smooth(config, data):
            basis = choices.smooth_basis(data, selection.length, selection.signal, _MOST_COLUMNS)
            estimates[f"smooth_length{suffix}"] = Estimate(basis.length)
        if config.anisotropy == "auto" and data.varying:
            notes.append(choices.explain_anisotropy([selection]))
        if data.varying and choices.wants_anisotropy(config, [selection]):
            anisotropy, root = selection.anisotropy, selection.anisotropy_root
            scores = context.rng(stream, "anisotropy").standard_normal((2000, root.shape[1]))
            at_mode = names.name_anisotropy(suffix, anisotropy)
            for name, values in names.name_anisotropy(suffix, anisotropy + scores @ root.T).items():
                estimates[name] = names.summarized(values)._replace(value=float(at_mode[name]))
    setup = set_up(config, data, context, likelihood, scale, large, basis, anisotropy)
    named = partial(_name_parameters, config, setup, equations, suffix)
    sample = sample_jointly if setup.jointly else sample_in_turn
    chains = chains_for(config, context)
    draws, remarks = sample(setup.model, Run(context, stream, chains, config.samples, named))
    notes += [*setup.notes, *remarks]
    regression = _regression(config, setup, equations, draws, context.rng(stream, "beyond"))
    if anisotropy is not None:
        repeated = np.tile(anisotropy, (regression.draw_count, 1))
        fields = tuple(replace(field, anisotropy=repeated) for field in regression.fields)
        regression = replace(regression, fields=fields)
    shapes = draws.traces["shape"].ravel()[draws.kept]
    pointwise, at_mean = _log_likelihoods(likelihood, draws.eta, shapes)
    posterior = RegressionPosterior(
        regression,
        {**named(draws.traces), **estimates},
        information_criteria(pointwise, at_mean),
        tuple(notes),
        unused_priors(config, setup.field_names),
        {"anisotropy": anisotropy is not None, "process": setup.process_name or "auto"},
        LogLikelihood.of_plots(pointwise, data.ids) if context.reported else None,
    )
    return LatentFit(posterior, shapes, draws.traces)


def _log_likelihoods(
    likelihood: ConditionalLikelihood, eta: Floats, shapes: Floats
) -> tuple[Floats, Floats]:
    """Given the fields, in each draw and at the mean; eta is (draws, equations, plots)."""
    pointwise = np.array(
        [likelihood.pointwise(row.astype(float), a) for row, a in zip(eta, shapes, strict=True)]
    )
    at_mean = likelihood.pointwise(eta.mean(axis=0, dtype=float), float(np.median(shapes)))
    return pointwise, at_mean


def _name_parameters(
    config: LatentConfig,
    setup: Setup,
    equations: Sequence[str],
    suffix: str,
    traces: Mapping[str, Floats],
) -> dict[str, Floats]:
    """Such as `beta[aspen:elev]`."""
    slopes = traces["beta"][..., 1 : len(setup.terms)] / setup.spread
    beta = np.concatenate([traces["beta"][..., :1] - slopes @ setup.centre[:, None], slopes], -1)
    named = names.name_coefficients(lambda j, t: f"{equations[j]}:{setup.terms[t]}", beta)
    blocks = [np.arange(len(setup.field_names))] * config.correlated
    for j, equation in enumerate(equations):
        labels = [f"{equation}:{name}" for name in setup.field_names]
        parts = (traces[part][:, :, j] for part in ("loadings", "decay", "smoothness"))
        named |= names.name_processes(config, labels, blocks, *parts)
    if setup.basis is not None:
        named |= names.name_effect_variances(suffix, traces["effects"])
    if setup.model.likelihood.has_shape:
        named["shape"] = traces["shape"]
    return named


def _regression(
    config: LatentConfig,
    setup: Setup,
    equations: Sequence[str],
    draws: LatentDraws,
    rng: np.random.Generator,
) -> Regression:
    kept = {
        part: trace[np.unravel_index(draws.kept, trace.shape[:2])]
        for part, trace in draws.traces.items()
    }
    count, rows, each, places = draws.surfaces.shape
    values = draws.surfaces.reshape(count, rows * each, places).swapaxes(0, 1).copy()
    weights, smooth = kept["beta"].swapaxes(0, 1), None
    beta = weights[..., : len(setup.terms)] / np.append(1, setup.spread)
    if setup.basis is not None:
        beta[..., 1:] = 0
        variances = np.tile(kept["effects"], (rows, 1, 1))
        smooth = SmoothEffects.of(setup.basis, weights[..., 1:], variances, rng)
    fields: tuple[Field, ...] = ()
    process, hexagons = setup.process, None
    if isinstance(process, HexagonProcess):
        seed = zlib.crc32(draws.traces["beta"][0, -1].tobytes())
        hexagons = HexagonEffects(process.width, process.support, values, seed)
    elif process is not None:
        neighbours = process.neighbours if isinstance(process, NeighbourProcess) else None
        decays, smoothnesses = (kept[part].reshape(count, -1).T for part in ("decay", "smoothness"))
        fields = tuple(
            Field(process.support, surface, config.correlation, decay, smoothness, neighbours)
            for surface, decay, smoothness in zip(values, decays, smoothnesses, strict=True)
        )
    links = links_by_equation(setup.field_terms, kept["loadings"])
    return Regression(
        tuple(equations), setup.terms, setup.centre, beta, *links, fields, hexagons, smooth
    )
