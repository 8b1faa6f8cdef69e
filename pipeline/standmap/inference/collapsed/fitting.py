"""Fit a regression with a Gaussian likelihood, from a configuration and plots."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from standmap.arrays import Floats
from standmap.cautions import Caution, Concern
from standmap.config.families.gaussian import GaussianConfig
from standmap.design.data import TrainingData
from standmap.design.transforms import candidate_transforms, check_bounds, fit_transform
from standmap.errors import StandmapError, list_some
from standmap.inference import choices, names
from standmap.inference.collapsed.censoring import sides_of
from standmap.inference.collapsed.fit_criteria import fit_criteria
from standmap.inference.collapsed.layout import Covariance, Layout
from standmap.inference.collapsed.leave_one_out import LeaveOneOut
from standmap.inference.collapsed.posterior import Collapsed, Draws
from standmap.inference.collapsed.prior import CovariancePrior
from standmap.inference.collapsed.sampling import Kept, keep_for_prediction, sample
from standmap.inference.collapsed.selection import can_censor, select
from standmap.inference.collapsed.setup import CollapsedModel, Form
from standmap.inference.context import FitContext
from standmap.inference.level import LEVEL_NOTE, with_plots_level
from standmap.inference.parameters import Estimate
from standmap.inference.priors import LONG_RANGE_NOTE, unused_priors
from standmap.inference.result import RegressionPosterior
from standmap.posterior.normal import NormalResponse
from standmap.posterior.regression import Regression, links_of
from standmap.posterior.smooth_effects import SmoothEffects
from standmap.spatial.predict.field import Field

_MOST_COLUMNS = 500
_MOST_ON_BOUNDS = 0.1


def fit_collapsed(
    config: GaussianConfig, data: TrainingData, context: FitContext, form: Form | None = None
) -> tuple[RegressionPosterior, NormalResponse]:
    """The posterior under `form`, or by default under the form that the configuration asks for."""
    try:
        form, notes = (form, []) if form else _choose_form(config, data, context)
        model = CollapsedModel(config, data, context.threads)
        posterior = model.posterior(form, context.checkpoint("evaluations"))
        name = partial(_name_draws, config, model.layout, posterior)
        draws, method = sample(
            posterior, config.chains, config.samples, context, lambda draws: name(draws).values()
        )
        left_out = LeaveOneOut(posterior, data) if context.reported else None
        kept = keep_for_prediction(posterior, draws, context, left_out)
    except np.linalg.LinAlgError as error:
        raise StandmapError(
            f"The covariance of '{', '.join(data.outputs)}' could not be factorised ({error}). "
            "Use a rougher correlation, such as exponential, or priors nearer the data's scale."
        ) from None
    layout, prior, likelihood = model.layout, posterior.prior, posterior.likelihood
    regression = _regression(config, data, layout, form, posterior, kept, context)
    named: dict[str, Floats | Estimate] = {}
    if regression.smooth is not None:
        slopes = names.name_coefficients(layout.label, regression.slopes().swapaxes(0, 1))
        named = {name: names.summarized(values) for name, values in slopes.items()}
        named["smooth_length"] = Estimate(regression.smooth.basis.length)
    named |= name(draws)
    for output, transform in zip(data.outputs, form.transforms, strict=True):
        if transform.name == "lognormal3":
            named["threshold" + _suffix(layout, output)] = Estimate(transform.threshold)

    notes += [*model.notes, prior.describe(layout), f"The posterior was drawn by {method}."]
    if layout.long_range:
        notes.insert(0, LONG_RANGE_NOTE)
    if posterior.rejected:
        notes.append(f"{posterior.rejected:,} proposals were rejected as not positive definite.")
    transforms = dict(zip(data.outputs, (each.name for each in form.transforms), strict=True))
    chosen: dict[str, object] = {
        "transform": transforms if len(transforms) > 1 else form.transforms[0].name,
        "anisotropy": prior.anisotropic,
        "process": model.process_name or "auto",
    }
    criteria = fit_criteria(likelihood, kept, regression.fields, context.rng("criteria"))
    if likelihood.at_plots and (levelled := with_plots_level(regression)):
        regression = levelled
        notes.append(LEVEL_NOTE)
    warnings = (*unused_priors(config, layout.field_names), *_data_warnings(data, form))
    warnings += tuple(each for transform in form.transforms for each in transform.warnings)
    pointwise = left_out.on_own_scale(form.transforms) if left_out else None
    return (
        RegressionPosterior(regression, named, criteria, tuple(notes), warnings, chosen, pointwise),
        NormalResponse(form.transforms, kept.covariance.nugget),
    )


def _choose_form(
    config: GaussianConfig, data: TrainingData, context: FitContext
) -> tuple[Form, list[str]]:
    """Several responses each choose in a model of their own, and share a length."""
    smooth = choices.is_smooth(config, data)
    if smooth and data.terms_of is not None:
        raise StandmapError(
            "Under effects: smooth, responses share their predictors. Give `predictors` as one "
            "list; those that do not matter for a response are shrunk away."
        )
    unsure = config.anisotropy == "auto" and bool(data.varying)
    alone = config.model_copy(update={"anisotropy": unsure})
    if len(data.outputs) > 1:  # stated priors are for the joint model
        alone = alone.model_copy(update={"priors": type(config.priors)(), "nugget": None})
    transforms, selections, notes, scaled = [], [], [], data.response.copy()
    for output, values, column in zip(data.outputs, data.response.T, scaled.T, strict=True):
        bounds, known, imputed = config.bounds_of(output), np.isfinite(values), None
        if automatic := (name := config.transform_of(output)) == "auto":
            check_bounds(bounds, values, data.ids, output)
            candidates = candidate_transforms(values, bounds)
        else:
            candidates = [fit_transform(name, values, data.ids, output, bounds)]
        if automatic or smooth or unsure or can_censor(values[known], candidates[0]):
            plots = data.of_one_response(output, values, data.varying)
            selections.append(select(alone, plots, candidates, context))
            candidates, imputed = [selections[-1].transform], selections[-1].imputed
            notes += [choices.explain_transform(output, selections[-1])] * automatic
        transforms += candidates
        column[known] = candidates[0].forward(values[known]) if imputed is None else imputed[:, 0]
        if imputed is not None:
            count = np.count_nonzero(sides_of(values, candidates[0]))
            notes.append(f"'{output}' lies on a bound at {count:,} plots, which count as censored.")
    basis = None
    if smooth:
        length = float(np.exp(np.mean([np.log(each.length) for each in selections])))
        signal, most = max(each.signal for each in selections), _MOST_COLUMNS // len(transforms)
        basis = choices.smooth_basis(data, length, signal, most)
    if unsure:
        notes.append(choices.explain_anisotropy(selections))
    anisotropic = choices.wants_anisotropy(config, selections)
    return Form(tuple(transforms), basis, anisotropic, scaled), notes


def _data_warnings(data: TrainingData, form: Form) -> Iterator[Caution]:
    for output, values, transform in zip(
        data.outputs, data.response.T, form.transforms, strict=True
    ):
        known = values[np.isfinite(values)]
        share = np.mean(sides_of(known, transform) != 0)
        if share > _MOST_ON_BOUNDS and not can_censor(known, transform):
            yield Caution(
                Concern.MODEL,
                f"'{output}' lies on a bound at {share:.0%} of the plots, too many to be treated "
                "as censored, so intervals away from the bound may be too narrow. Where the bound "
                "is zero, use family: hurdle.",
                output,
            )
    repeats = data.repeats()
    if len(repeats := repeats[np.nan_to_num(data.response[repeats]).any(axis=1)]) > 1:
        yield Caution(
            Concern.IMPLAUSIBLE,
            f"Plots {list_some(np.asarray(data.ids)[repeats])} have the very position and response "
            "of another plot. If they are copies, remove them: they make intervals too narrow.",
            data.outputs[0],
        )


def _regression(
    config: GaussianConfig,
    data: TrainingData,
    layout: Layout,
    form: Form,
    posterior: Collapsed,
    kept: Kept,
    context: FitContext,
) -> Regression:
    likelihood, covariance = posterior.likelihood, kept.covariance
    centre = data.predictors.mean(axis=0)
    beta = np.zeros((len(layout.outputs), context.draws, len(layout.terms)))
    beta[layout.fixed[:, 0], :, layout.fixed[:, 1]] = likelihood.data.beta(kept.basis_beta).T
    beta[:, :, 0] += beta[:, :, 1:] @ centre
    shared = likelihood.neighbours, covariance.anisotropy
    fields = tuple(
        Field(likelihood.support, values, config.correlation, decay, smoothness, *shared)
        for values, decay, smoothness in zip(
            kept.fields, covariance.decay.T, covariance.smoothness.T, strict=True
        )
    )
    smooth = None
    if form.basis is not None and covariance.effects is not None:
        weights, variances = kept.weights.swapaxes(0, 1), covariance.effects.swapaxes(0, 1)
        smooth = SmoothEffects.of(form.basis, weights, variances, context.rng("beyond"))
    links = links_of(layout.varying, covariance.mixing)
    return Regression(layout.outputs, layout.terms, centre, beta, *links, fields, smooth=smooth)


def _suffix(layout: Layout, output: str) -> str:
    return f"[{output}]" if len(layout.outputs) > 1 else ""


def _name_draws(
    config: GaussianConfig, layout: Layout, posterior: Collapsed, draws: Draws
) -> dict[str, Floats]:
    """Under smooth effects the coefficients come from the kept draws instead."""
    prior, data, named = posterior.prior, posterior.likelihood.data, {}
    if not data.shrunk.size:
        beta = data.beta(draws.basis_beta)
        named = {f"beta[{layout.label(*at)}]": beta[..., i] for i, at in enumerate(layout.fixed)}
    sampled = prior.decode(draws.points).covariance.scaled(draws.variance)
    return named | _name_covariance(config, layout, prior, sampled)


def _name_covariance(
    config: GaussianConfig, layout: Layout, prior: CovariancePrior, covariance: Covariance
) -> dict[str, Floats]:
    outputs, shapes = layout.outputs, (covariance.decay, covariance.smoothness)
    named = names.name_processes(
        config, layout.field_names, layout.block_members, covariance.mixing, *shapes
    )
    for index, output in enumerate(outputs):
        suffix = _suffix(layout, output)
        named[f"tau2{suffix}"] = covariance.nugget[..., index, index]
        if covariance.effects is not None:
            named |= names.name_effect_variances(suffix, covariance.effects[..., index, :])
    nuggets = [block.members for block in prior.blocks if block.members[0] < len(outputs)]
    stems = "Psi", "nugget_correlation"
    named |= names.name_covariances(stems, outputs, covariance.nugget, nuggets)
    if covariance.anisotropy is not None:
        named |= names.name_anisotropy("", covariance.anisotropy)
    return named
