import pytest

from standmap.config.load import parse_site
from standmap.errors import StandmapError


def site(model, others=None, **sections):
    models = {"m": {"response": "agb", "candidates": True} | model} | (others or {})
    return parse_site({"plots": {"path": "plots.csv"}, "models": models} | sections, "/")


def varying(site):
    return {name: model.varying for name, model in site.models.items()}


def test_two_predictors_give_babcocks_five_models():
    expanded = site({"predictors": ["a", "b"], "transform": "sqrt"})
    assert varying(expanded) == {
        "m_nonspatial": [],
        "m_svi": ["intercept"],
        "m_svc_a": ["intercept", "a"],
        "m_svc_b": ["intercept", "b"],
        "m_svc_a+b": ["intercept", "a", "b"],
    }
    assert {(m.transform, *m.predictors) for m in expanded.models.values()} == {("sqrt", "a", "b")}
    assert parse_site(expanded.model_dump(mode="json"), "/") == expanded


def test_varying_narrows_the_set():
    expanded = site({"predictors": list("abcdefgh"), "varying": ["intercept", "c"]})
    assert list(expanded.models) == ["m_nonspatial", "m_svi", "m_svc_c"]


@pytest.mark.parametrize(("pca", "count", "last"), [(3, 9, "c_pc1+c_pc2+c_pc3"), (0.8, 3, "c")])
def test_counted_components_vary_apart_and_a_share_as_one(pca, count, last):
    covariates = {"c": {"kind": "raster", "path": "c.tif", "pca": pca}}
    names = list(site({"predictors": ["c"]}, covariates=covariates).models)
    assert (len(names), names[-1]) == (count, f"m_svc_{last}")


def test_each_candidate_keeps_only_the_priors_of_its_processes():
    priors = {"sigma2": {"intercept": [2, 1], "a": [2, 3], "a_b": [2, 5]}, "tau2": [2, 7]}
    models = site({"predictors": ["a", "a_b"], "priors": priors}).models
    assert models["m_nonspatial"].priors.sigma2 is None
    assert models["m_nonspatial"].priors.tau2 == (2, 7)
    assert models["m_svi"].priors.sigma2 == {"intercept": (2, 1)}
    assert models["m_svc_a"].priors.sigma2 == {"intercept": (2, 1), "a": (2, 3)}
    assert models["m_svc_a_b"].priors.sigma2 == {"intercept": (2, 1), "a_b": (2, 5)}


def test_maps_may_name_the_set_or_a_member():
    assert site({}, maps={"models": ["m"]}).maps.models == ["m_nonspatial", "m_svi"]
    assert site({}, maps={"models": ["m_svi"]}).maps.models == ["m_svi"]


def test_false_leaves_the_model_alone():
    assert varying(site({"candidates": False})) == {"m": ["intercept"]}


@pytest.mark.parametrize(
    ("model", "others", "message"),
    [
        ({"predictors": list("abcdefg")}, None, "limit is 6"),
        ({"candidates": ["a"]}, None, "true or false"),
        ({"family": "linear", "predictors": ["a"]}, None, "no varying coefficients"),
        ({}, {"m_svi": {"response": "agb"}}, "another model's name"),
    ],
)
def test_a_set_that_cannot_be_made_is_refused(model, others, message):
    with pytest.raises(StandmapError, match=message):
        site(model, others)
