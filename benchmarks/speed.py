"""Time, peak memory and held-out scores of the slowest work, beside another checkout's.

    git worktree add ../before 56e00cf
    python benchmarks/speed.py DATA ../before [--only CASE ...] [--keep speed.json]

It takes over an hour on two cores, and needs the `benchmark` extra. With `--keep`, each result is
saved as it comes and is not measured again; `--again` measures this checkout's afresh.
`--patience` stops any run of the other checkout after so many seconds.
"""

import argparse
import json
import math
import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit

import forest_types
import large_map
from measure import Unfinished, run_measured

HERE = Path(__file__).resolve().parent


class Checkout(NamedTuple):
    folder: Path
    patience: float = math.inf  # seconds

    def run(self, *arguments):
        path = os.pathsep.join([str(self.folder / "pipeline"), os.environ.get("PYTHONPATH", "")])
        environment = {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"}
        return run_measured([sys.executable, *arguments], self.patience, **environment)


def command(site, folder, checkout):
    """The whole of `standmap run`."""
    (path := folder / "site.yaml").write_text(yaml.safe_dump(site))
    cost = checkout.run("-m", "standmap", "run", path, "--cores", 2, "--output", folder / "out")
    result = {"seconds": cost.seconds, "megabytes": cost.peak_megabytes}
    if "validation" in site:
        scores = pd.read_csv(folder / "out/validation/scores.csv").dropna(axis=1)
        name = "crps" if "crps" in scores else "logarithmic"
        parameters = pd.read_csv(next(folder.glob("out/models/*/parameters.csv")))
        result |= {name: scores[name].mean(), "ess": parameters.ess.min()}
        result["rhat"] = parameters.rhat.max()
    return result


def abridged(site):
    """A quick run that compiles the same kernels."""
    models = {name: keys | {"samples": 20} for name, keys in site["models"].items()}
    changes = {"models": models, "maps": {"draws": 20}}
    if "folds" in site["validation"]:
        changes["validation"] = {"folds": 2}
    if "grid" in site:
        changes["grid"] = site["grid"] | {"resolution": 8 * site["grid"]["resolution"]}
    return site | changes


def shared_site(file, model, data, folder, checkout, mapped=False):
    """One model of a site, with its validation, and with maps only if `mapped`."""
    path = data / "sites" / file
    site = yaml.safe_load(path.read_text())
    for section in (site["plots"], *site.get("covariates", {}).values()):
        section["path"] = str(path.parent / section["path"])
    site["models"] = {model: site["models"][model]}
    if not mapped:
        site = {key: site[key] for key in site.keys() - {"grid", "areas"}} | {"report": False}
    (rehearsal := folder / "rehearsal").mkdir()
    command(abridged(site), rehearsal, checkout)
    return command(site, folder, checkout)


def one_fit(table, keys, folder, checkout, tool="standmap"):
    """The fit alone, without starting Python or reading the plots."""
    table.to_csv(folder / "plots.csv", index=False)
    cost = checkout.run(HERE / "speed_fit.py", folder / "plots.csv", json.dumps(keys), tool)
    return json.loads(cost.output.splitlines()[-1]) | {"megabytes": cost.peak_megabytes}


def finley(data, folder, checkout):
    coordinates, predictors, classes = forest_types.simulate(7_180, seed=1)
    terms = list(forest_types.TERMS)
    table = pd.DataFrame(np.hstack([coordinates, predictors]), columns=["x", "y", *terms])
    table["type"] = np.array(list("abcdefg"))[classes.argmax(axis=1)]
    table["holdout"] = (table.index >= 5_180).astype(int)
    keys = {"family": "multinomial", "response": "type", "predictors": terms, "varying": "all"}
    return one_fit(table, keys | {"process": "knots", "knots": 200}, folder, checkout)


def presence(data, folder, checkout):
    """Against GPBoost, which stands in for the other checkout."""
    rng, count = np.random.default_rng(1), 17_000
    coordinates = rng.uniform(0, 100e3, (count, 2))
    table = pd.DataFrame(coordinates, columns=["x", "y"]).assign(cover=rng.normal(size=count))
    eta = table.cover - 0.5 + 1.5 * forest_types.surfaces(coordinates, 15e3, 1, rng, 2000)[:, 0]
    table["state"] = np.where(rng.random(count) < expit(eta), "present", "absent")
    table["holdout"] = (table.index >= 15_000).astype(int)
    keys = {"family": "multinomial", "response": "state", "predictors": ["cover"]}
    tool = "standmap" if checkout.folder == HERE.parent else "gpboost"
    return one_fit(table, keys, folder, checkout, tool)


def reference(model, data, folder, checkout):
    keys = yaml.safe_load((data / "reference/bartlett.yaml").read_text())["models"][model]
    parts = [pd.read_csv(data / f"reference/bartlett_{part}.csv") for part in ("train", "test")]
    table = pd.concat([part.assign(holdout=held) for held, part in enumerate(parts)])
    return one_fit(table, keys, folder, checkout)


def heaton(data, folder, checkout):
    keys = yaml.safe_load((data / "sites/heaton/site.yaml").read_text())["models"]["nngp"]
    return one_fit(pd.read_csv(data / "sites/heaton/cells.csv"), keys, folder, checkout)


def large(data, folder, checkout):
    large_map.simulate(folder, 1000)
    command(large_map.site_of(1e4), folder, checkout)  # fits, and compiles the kernels
    return command(large_map.site_of(1e8), folder, checkout)


# Each case's work, and how many times as fast as 56e00cf it is meant to be.
CASES = {
    "wyoming": (partial(shared_site, "wyoming/site.yaml", "svi"), 5),
    "washington": (partial(shared_site, "washington/site.yaml", "hurdle"), 5),
    "finley": (finley, 4),
    "presence": (presence, 1),
    "midwest": (partial(shared_site, "midwest/site.yaml", "icar", mapped=True), 3),
    "components": (partial(shared_site, "bartlett/areas.yaml", "components"), 3),
    "intercept": (partial(reference, "svi"), 4),
    "three_terms": (partial(reference, "svc"), 2),
    "heaton": (heaton, 10),
    "map": (large, 2),
}


def measure(name, data, folder, checkout):
    try:
        return CASES[name][0](data, folder, checkout)
    except Unfinished as stopped:
        cost = stopped.args[0]
        return {"seconds": cost.seconds, "megabytes": cost.peak_megabytes, "unfinished": True}


def row(name, before, now):
    def both(key, style):
        return " / ".join(
            format(each[key], style) if key in each else "-" for each in (before, now)
        )

    score = next((key for key in ("crps", "rmspe", "logarithmic") if key in now), None)
    over = "over " * ("unfinished" in before)
    cells = [
        name,
        over + both("seconds", ".1f"),
        f"{over}{before['seconds'] / now['seconds']:.1f} ({CASES[name][1]})",
        both("megabytes", ",.0f"),
        f"{score} {both(score, '.4g')}" if score else "",
        both("ess", ",.0f"),
        both("rhat", ".3f"),
    ]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("before", type=Path, help="the checkout to compare with")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--patience", type=float, default=math.inf, metavar="SECONDS")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--again", action="store_true")
    options = parser.parse_args()

    def measured(name, side, checkout):
        key, keep = f"{name} {side}", options.keep
        kept = json.loads(keep.read_text()) if keep and keep.exists() else {}
        if key not in kept or (options.again and side == "now"):
            with tempfile.TemporaryDirectory() as folder:
                kept[key] = measure(name, options.data.resolve(), Path(folder), checkout)
            if keep:
                keep.write_text(json.dumps(kept, indent=1))
        return kept[key]

    print("Each pair is before / now.\n")
    print("| Work | Seconds | Times as fast (aim) | Peak MB | Score | Least ESS | Highest R-hat |")
    print("|---|---|---|---|---|---|---|")
    for name in options.only:
        before = measured(name, "before", Checkout(options.before.resolve(), options.patience))
        print(row(name, before, measured(name, "now", Checkout(HERE.parent))), flush=True)


if __name__ == "__main__":
    main()
