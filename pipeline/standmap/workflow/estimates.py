"""Rough costs of jobs, for Snakemake's resources and `standmap check`. They change no result."""

from standmap.config.families.base import ModelConfig
from standmap.config.families.composition import CompositionConfig
from standmap.config.families.hurdle import HurdleConfig
from standmap.config.families.latent import LatentConfig
from standmap.config.validation import DEFAULT_FOLDS
from standmap.support import choose_support
from standmap.workflow.plan import Job, Plan

_LIBRARIES_MB = 500
_THREADED_PLOTS = 1000  # with fewer, those families' samplers hold the GIL for most of their time
_DENSE_PLOTS = 1500  # above this, a process is taken to be sparse unless it is declared exact
# Classes in one column are not known until the plots are read, so memory allows for this many.
_USUAL_OUTPUTS = {"multinomial": 10, "composition": 30}
_BY_KEY = ("extract", "layers", "plot_size", "components")
_JOINT_TILE = 256
_PIXEL_DRAWS_A_SECOND = 1e8
_CELLS_WRITTEN_A_SECOND = 7e6
_LIDAR_BYTES_A_SECOND = 4e6


def _fold_count(plan: Plan) -> int:
    validation = plan.site.validation
    if validation is None or validation.holdout is not None:
        return 1
    if validation.folds == "loo":
        return plan.survey.plot_count
    return validation.folds if isinstance(validation.folds, int) else DEFAULT_FOLDS


def useful_threads(plan: Plan, job: Job, cores: int) -> int:
    """The threads that a job can keep busy, leaving the other cores to other jobs."""
    chunks = -(-plan.survey.cells // max(plan.site.maps.chunk, 64) ** 2)
    if job.stage in ("fit", "validate"):
        config = plan.site.models[job.name]
        if isinstance(config, LatentConfig) and plan.survey.plot_count < _THREADED_PLOTS:
            amounts = isinstance(config, HurdleConfig) and config.positive != "gaussian"
            if amounts or not config.has_plain_fields:
                return 1
        chains = getattr(config, "chains", 1)
        if job.stage == "validate" and _fold_count(plan) > 1:  # folds run side by side
            return min(cores, max(chains, _fold_count(plan)))
        # A fit and its holdout twin run side by side, unless the fit's chains run far longer.
        twins = plan.site.validation is not None and _fold_count(plan) == 1
        twins &= not isinstance(config, LatentConfig | CompositionConfig)
        return max(1, min(chains, cores // 2 if twins else cores))
    if job.stage in ("extract", "layers") and job.settings["covariate"]["kind"] == "lidar":
        return cores
    if job.stage == "layers":
        # One raster is compressed on one thread, so covariates of few layers run side by side.
        share = -(-cores // sum(other.stage == "layers" for other in plan.jobs.values()))
        return min(cores, chunks, max(share, len(plan.survey.layers[job.name])))
    if job.stage in ("grid", "components"):
        return min(cores, chunks)
    if job.stage == "plot_size":
        return cores
    if job.stage in ("map", "areas", "draws"):
        side = max(plan.site.maps.chunk, 64) if job.stage == "map" else _JOINT_TILE
        return min(cores, -(-_points(plan, job.name) // side**2))
    return 1


def _points(plan: Plan, model: str) -> int:
    """The places that a model predicts at: each cell, or several in each."""
    survey = plan.survey
    sizes = survey.cell, survey.cells, survey.plot_size, survey.grains_of(model)
    return survey.cells and survey.cells * choose_support(*sizes, reach=None).points ** 2


def _processes(config: ModelConfig) -> int:
    varying = getattr(config, "varying", ["intercept"])
    return len(config.predictors) + 1 if varying == "all" else len(varying)


def _dense_size(config: ModelConfig, plots: int) -> int:
    """The side of the largest dense matrix of a fit."""
    if not _processes(config) or config.family in ("linear", "knn", "msn", "composition"):
        return 0
    process = getattr(config, "process", "auto")
    exact = process == "exact" or (process == "auto" and plots <= _DENSE_PLOTS)
    return plots * len(config.responses) if exact else 0


def megabytes(plan: Plan, job: Job, threads: int) -> int:
    """A generous guess at a job's peak memory."""
    plots = plan.survey.plot_count
    total = _LIBRARIES_MB + plots * 2e-3
    if job.name in plan.site.models and job.stage not in _BY_KEY:
        config = plan.site.models[job.name]
        outputs = len(config.responses)
        if outputs == 1:
            outputs = _USUAL_OUTPUTS.get(config.family, 1)
        fields, draws = max(_processes(config), 1) * outputs, plan.site.maps.draws
        if config.family == "composition":
            total += 1e-6 * plan.survey.cells * outputs * (6 * draws + 600 * threads)
        else:
            total += 16e-6 * plots * draws * fields
        total += 8e-6 * _dense_size(config, plots) ** 2 * (6 + 2 * fields) * threads
    return round(total + 300 * threads)


def core_seconds(plan: Plan, job: Job, outputs: int = 1) -> float:
    """A job's time on one core, to within a factor of a few. `outputs` are responses or classes."""
    cells, plots, draws = plan.survey.cells, plan.survey.plot_count, plan.site.maps.draws
    if job.stage in ("extract", "layers"):
        kind = job.settings["covariate"]["kind"]
        size = sum(path.stat().st_size for path in job.inputs) if kind == "lidar" else 0
        places = cells if job.stage == "layers" else 200 * plots
        layers = len(plan.survey.layers[job.name])
        return 0.2 + size / _LIDAR_BYTES_A_SECOND + 2 * layers * places / _CELLS_WRITTEN_A_SECOND
    if job.stage not in ("fit", "validate", "map", "areas", "draws"):
        return 6 if job.stage == "report" else 0.5
    config = plan.site.models[job.name]
    fields = _processes(config) * outputs
    if job.stage in ("fit", "validate"):
        fits = _fold_count(plan) if job.stage == "validate" else 1
        return fits * _fit_seconds(plan, config, outputs)
    kernel = _points(plan, job.name) * draws * max(outputs, fields) / _PIXEL_DRAWS_A_SECOND
    return 2 + kernel + 7 * outputs * cells / _CELLS_WRITTEN_A_SECOND


def _fit_seconds(plan: Plan, config: ModelConfig, outputs: int) -> float:
    """Fitted by eye to the sites and benchmarks in docs/performance.md."""
    plots, processes = plan.survey.plot_count, _processes(config)
    if config.family == "composition":
        return 20 + 1.7e-3 * plan.survey.cells * outputs
    if config.family in ("multinomial", "hurdle"):
        equations = 2 if config.family == "hurdle" else outputs - 1
        return 2 + equations * (0.2 + processes**0.7) * (2 + 8e-3 * plots)
    if config.family not in ("gaussian", "auto") or not processes:
        return 0.5 + 2e-5 * plots
    dense = _dense_size(config, plots) ** 3
    if getattr(config, "effects", None) == "smooth":
        return 2 + 1e-2 * min(plots, 3000) + 1e-3 * plots + 4e-8 * dense
    if (fields := processes * outputs) == 1:
        return 2 + 2e-4 * plots + 1e-8 * dense
    return fields**2 * (0.5 + 3e-3 * plots * outputs + 1e-8 * dense)
