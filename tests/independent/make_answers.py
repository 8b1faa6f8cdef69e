"""Simulate an inventory, and fit it with PyMC and statsmodels. Nothing here imports standmap.

In an environment of its own, with pymc and statsmodels installed:

    python tests/independent/make_answers.py

It takes a few minutes, and writes plots.csv and answers.csv beside itself. The models are those
that docs/models describes, with the priors that test_answers.py states. The answers are quantiles,
of parameters and of predictions at the plots whose `new` is true.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import statsmodels.formula.api as smf
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax

FOLDER = Path(__file__).parent
PLOTS, NEW = 60, 4
DECAY, SIGMA2, TAU2, COEFFICIENT_SD = (0.002, 0.012), (4, 1.5), (3, 1), 1.0
CLASSES = ("aspen", "birch", "fir")  # the last is the baseline
SAMPLING = {"draws": 2000, "tune": 500, "chains": 2, "cores": 1, "progressbar": False}


def simulate():
    rng, count = np.random.default_rng(2009), PLOTS + NEW
    places, elev = rng.uniform(0, 1000, (count, 2)), rng.normal(0.5, 1.5, count)
    root = np.linalg.cholesky(0.6 * np.exp(-0.005 * cdist(places, places)))
    fields = rng.normal(size=(6, count)) @ root.T
    present = rng.random(count) < expit(0.5 + 0.6 * elev + fields[2])
    odds = np.column_stack([fields[4] + 0.7 * elev - 0.5, fields[5] - 0.4 * elev, np.zeros(count)])
    table = {
        "x": places[:, 0],
        "y": places[:, 1],
        "elev": elev,
        "height": 20 + fields[0] + (1.5 + fields[1]) * elev + rng.normal(0, 0.7, count),
        "biomass": present * rng.gamma(3, np.exp(3 + 0.3 * elev + fields[3]) / 3),
        "type": np.array(CLASSES)[rng.multinomial(1, softmax(odds, axis=1)).argmax(axis=1)],
        "new": np.arange(count) >= PLOTS,
    }
    return pd.DataFrame(table).round(3)


def process(label):
    """sigma2 exp(-decay distance), on the first two of three columns."""
    sigma2 = pm.InverseGamma(f"sigma2[{label}]", *SIGMA2)
    decay = pm.Uniform(f"decay[{label}]", *DECAY)
    return sigma2 * pm.gp.cov.Matern12(3, ls_inv=decay, active_dims=[0, 1])


def inputs(table):
    return table[["x", "y", "elev"]].to_numpy()


def gaussian(plots, new, varying_slope):
    intercept, slope = pm.Flat("beta[intercept]", initval=20), pm.Flat("beta[elev]")
    covariance = process("intercept")
    if varying_slope:
        covariance += process("elev") * pm.gp.cov.Linear(3, c=0, active_dims=[2])
    mean = pm.gp.mean.Linear(pt.stack([0, 0, slope]), intercept)
    gp = pm.gp.Marginal(mean_func=mean, cov_func=covariance)
    noise = pt.sqrt(pm.InverseGamma("tau2", *TAU2))
    gp.marginal_likelihood("observed", inputs(plots), plots["height"].to_numpy(), noise)
    trace = pm.sample(random_seed=1, **SAMPLING)
    gp.conditional("predicted", inputs(new), pred_noise=True)
    drawn = pm.sample_posterior_predictive(
        trace, var_names=["predicted"], random_seed=1, progressbar=False
    )
    return trace, {"height": drawn.posterior_predictive["predicted"]}


def linear_predictor(label, plots, new, intercept_mean=0.0, spatial=True):
    """At the plots and then the new places. Priors are on the centred and scaled predictor."""
    both, centre, sd = pd.concat([plots, new]), plots["elev"].mean(), plots["elev"].std(ddof=0)
    level = pm.Normal(f"level {label}", intercept_mean, 2 * COEFFICIENT_SD)
    slope = pm.Normal(f"beta[{label}:elev]", 0, COEFFICIENT_SD / sd)
    intercept = pm.Deterministic(f"beta[{label}:intercept]", level - slope * centre)
    trend = intercept + slope * both["elev"].to_numpy()
    if not spatial:
        return trend
    gp = pm.gp.Latent(cov_func=process(f"{label}:intercept"))
    return trend + gp.prior(f"field {label}", inputs(both))


def hurdle(plots, new, spatial):
    """Spatial amounts are exponential: with both a field and a gamma shape, NUTS diverges."""
    present = plots["biomass"].to_numpy() > 0
    amounts = plots["biomass"][present].to_numpy()
    chance = pm.math.invlogit(linear_predictor("presence", plots, new, spatial=spatial))
    mean = pt.exp(linear_predictor("amount", plots[present], new, np.log(amounts.mean()), spatial))
    shape = 1.0 if spatial else pm.LogNormal("shape", np.log(2), 2)
    pm.Bernoulli("present", chance[:-NEW], observed=present)
    pm.Gamma("amounts", shape, shape / mean[:-NEW], observed=amounts)
    pm.Deterministic("expected", chance[-NEW:] * mean[-NEW:])
    trace = pm.sample(random_seed=1, **SAMPLING)
    return trace, {"biomass": trace.posterior["expected"]}


def multinomial(plots, new):
    odds = [*(linear_predictor(name, plots, new) for name in CLASSES[:-1]), np.zeros(PLOTS + NEW)]
    shares = pm.math.softmax(pt.stack(odds, axis=1), axis=1)
    pm.Categorical("observed", shares[:-NEW], observed=[CLASSES.index(t) for t in plots["type"]])
    pm.Deterministic("shares", shares[-NEW:])
    trace = pm.sample(random_seed=1, **SAMPLING)
    return trace, {name: trace.posterior["shares"][..., j] for j, name in enumerate(CLASSES)}


def sampled(build, *arguments):
    with pm.Model():
        trace, predicted = build(*arguments)
    assert not trace.sample_stats["diverging"].any()
    reported = ("beta", "sigma2", "decay", "tau2", "shape")
    draws = {name: each for name, each in trace.posterior.items() if name.startswith(reported)}
    for output, values in predicted.items():
        draws |= {f"{output} at {PLOTS + place}": values[..., place] for place in range(NEW)}
    for name, values in draws.items():
        values = np.asarray(values)
        assert az.rhat(values) < 1.01, name
        ess = min(az.ess(values, method="bulk"), az.ess(values, method="tail", prob=(0.05, 0.95)))
        yield name, *np.quantile(values, [0.025, 0.5, 0.975]), round(ess), f"PyMC {pm.__version__}"


def least_squares(plots, new):
    from statsmodels import __version__

    fitted, source = smf.ols("height ~ elev", plots).fit(), f"statsmodels {__version__}"
    for term, (lower, upper) in fitted.conf_int().iterrows():
        yield f"beta[{term.lower()}]", lower, fitted.params[term], upper, np.nan, source
    predicted = fitted.get_prediction(new).summary_frame()
    for place, row in enumerate(predicted[["obs_ci_lower", "mean", "obs_ci_upper"]].to_numpy()):
        yield f"height at {PLOTS + place}", *row, np.nan, source


def main():
    table = simulate()
    table.to_csv(FOLDER / "plots.csv", index_label="id")
    parts = table[~table["new"]], table[table["new"]]
    models = {
        "least squares": least_squares(*parts),
        "varying intercept": sampled(gaussian, *parts, False),
        "varying slope": sampled(gaussian, *parts, True),
        "spatial hurdle": sampled(hurdle, *parts, True),
        "gamma hurdle": sampled(hurdle, *parts, False),
        "multinomial": sampled(multinomial, *parts),
    }
    rows = [(model, *row) for model, found in models.items() for row in found]
    columns = ["model", "quantity", "lower", "median", "upper", "ess", "source"]
    answers = pd.DataFrame(rows, columns=columns)
    answers.to_csv(FOLDER / "answers.csv", index=False, float_format="%.9g")


if __name__ == "__main__":
    main()
