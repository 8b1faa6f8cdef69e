"""Candidate sets: one model with `candidates: true` becomes the models of Babcock's comparison."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

from standmap import limits
from standmap.config.base import Section, faults
from standmap.config.covariate import CovariateConfig
from standmap.config.families.base import ModelConfig, ProcessConfig

_PROCESS_PRIORS = ("decay", "sigma2", "K")


class CandidateKeys(Section):
    """A key that any model with `varying` takes, and that is used up when the file is read."""

    candidates: bool = False
    """Replace this model by `<name>_nonspatial`, `<name>_svi` (a varying intercept) and
    `<name>_svc_<a>+<b>` for each subset of coefficients that vary with the intercept. The subsets
    are of `varying` if it is given, and otherwise of `predictors`."""


def expand(
    name: str, model: ModelConfig, covariates: Mapping[str, CovariateConfig]
) -> dict[str, dict[str, Any]]:
    """The keys of each candidate, by name."""
    place = ("models", name, "candidates")
    if not isinstance(model, ProcessConfig):
        raise faults((place, f"family `{model.family}` has no varying coefficients to compare."))
    terms = _terms(model, covariates)
    if len(terms) > limits.CANDIDATE_TERMS:
        raise faults(
            (
                place,
                f"{len(terms)} coefficients would give 2^{len(terms)} + 1 models; the limit is "
                f"{limits.CANDIDATE_TERMS} coefficients. List those to try under `varying`.",
            )
        )
    sets: dict[str, list[str]] = {"nonspatial": [], "svi": ["intercept"]}
    for size in range(1, len(terms) + 1):
        for subset in combinations(terms, size):
            sets[f"svc_{'+'.join(subset)}"] = ["intercept", *subset]
    return {f"{name}_{end}": _candidate(model, varying, terms) for end, varying in sets.items()}


def _terms(model: ProcessConfig, covariates: Mapping[str, CovariateConfig]) -> list[str]:
    """What may vary. A key's layers vary together, unless `pca` counts its components."""
    if "varying" in model.model_fields_set and model.varying != "all":
        named = list(model.varying)
    elif isinstance(model.predictors, dict):
        named = [name for names in model.predictors.values() for name in names]
    else:
        named = model.predictors
    terms = []
    for name in named:
        count = covariates[name].pca if name in covariates else None
        if isinstance(count, int):
            terms += [f"{name}_pc{number}" for number in range(1, min(count, 1000) + 1)]
        elif name != "intercept":
            terms.append(name)
    return list(dict.fromkeys(terms))


def _candidate(model: ProcessConfig, varying: list[str], terms: list[str]) -> dict[str, Any]:
    """The model's keys, without those that concern processes this candidate lacks."""
    keys = model.model_dump(mode="json", exclude_unset=True) | {"varying": varying}
    priors = keys.get("priors") or {}
    if len(varying) < 2:
        keys.pop("correlated", None)
        if len(model.responses) < 2:
            priors.pop("K", None)
    for key in _PROCESS_PRIORS:
        if not varying:
            priors.pop(key, None)
        elif key != "K" and isinstance(priors.get(key), dict):
            priors[key] = {
                process: prior
                for process, prior in priors[key].items()
                if _term_of(process, terms) in (None, *varying)
            }
    return keys


def _term_of(process: str, terms: list[str]) -> str | None:
    """The term behind a process named `elev`, `canopy_p95` or, for one response, `dbh:elev`."""
    names = (process, process.partition(":")[2])
    owners = [t for t in terms if any(n == t or n.startswith(f"{t}_") for n in names)]
    return max(owners, key=len, default=None)
