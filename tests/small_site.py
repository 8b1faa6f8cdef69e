"""A small simulated site on disk, and ways to run it."""

import subprocess
import sys

import geopandas as gpd
import numpy as np
import rasterio
import shapely
import yaml
from affine import Affine

from standmap.results import Results
from standmap.workflow.job import run_job
from standmap.workflow.ownership import is_current, tidy
from standmap.workflow.planning import plan_run
from standmap.workflow.start import adopt, read_site
from standmap.workflow.survey import survey_site

CRS, WEST, NORTH, CELL, SHAPE = "EPSG:32619", 300_000, 4_900_000, 10, (90, 140)
TRANSFORM = Affine(CELL, 0, WEST, 0, -CELL, NORTH)
STANDMAP = [sys.executable, "-m", "standmap"]


def elevation(rows, columns):
    return 300 + 2.0 * rows + 40 * np.sin(columns / 15)


def write_raster(path, values):
    profile = {"driver": "GTiff", "count": 1, "dtype": "float32", "crs": CRS, "nodata": -9999}
    with rasterio.open(
        path, "w", height=SHAPE[0], width=SHAPE[1], transform=TRANSFORM, **profile
    ) as file:
        file.write(values.astype("float32")[None])


def write_inputs(folder, slope=0.5):
    """60 plots whose `agb` follows `elev`; `rain` is noise, and `zeros` has no logarithm."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(3)
    write_raster(folder / "elev.tif", elevation(*np.indices(SHAPE)))
    write_raster(folder / "rain.tif", rng.normal(900, 50, SHAPE))
    rows, columns = rng.integers(8, 82, 60), rng.integers(8, 132, 60)
    agb = slope * elevation(rows, columns) + rng.normal(0, 5, 60)
    table = {
        "plot": [f"p{number:02}" for number in range(60)],
        "agb": agb,
        "zeros": np.maximum(agb - np.median(agb), 0),
        "copy": agb + rng.normal(0, 0.5, 60),
        "type": np.where(agb > np.median(agb), "Cedar/juniper", "Oak"),
        "holdout": (np.arange(60) % 4 == 0).astype("int32"),
    }
    places = shapely.points(*(TRANSFORM @ (columns + 0.5, rows + 0.5)))
    gpd.GeoDataFrame(table, geometry=places, crs=CRS).to_file(folder / "plots.shp")
    outline = shapely.box(WEST + 50, NORTH - 850, WEST + 1350, NORTH - 50)
    gpd.GeoDataFrame({"stand": ["A"]}, geometry=[outline], crs=CRS).to_file(folder / "stand.gpkg")


def linear(*predictors, response="agb", **keys):
    return {"family": "linear", "response": response, "predictors": list(predictors), **keys}


def write_site(folder, file="site.yaml", **keys):
    """Write a configuration for `write_inputs`; `keys` replace its sections, and None drops one."""
    site = {
        "name": "small",
        "plots": {"path": "plots.shp", "id": "plot"},
        "grid": {"like": "elev.tif", "boundary": "stand.gpkg"},
        "covariates": {key: {"kind": "raster", "path": f"{key}.tif"} for key in ("elev", "rain")},
        "models": {"good": linear("elev"), "poor": linear("rain")},
        "validation": {"holdout": "holdout"},
        "report": False,
    } | keys
    given = {key: value for key, value in site.items() if value is not None}
    (folder / file).write_text(yaml.safe_dump(given, sort_keys=False), encoding="utf-8")
    return folder / file


def plan_of(path, output):
    site, results = read_site(path, None), Results(output)
    return plan_run(site, results, survey_site(site, results))


def run_here(path, output):
    """Do a site's outdated jobs in this process, without Snakemake. Give their labels."""
    plan, ran = plan_of(path, output), []
    adopt(plan, {"site": plan.site.name})
    tidy(plan)
    for job in plan.jobs.values():
        if job in plan.wanted() and not is_current(plan.results, job):
            run_job(plan, job, 1, isolate=False)
            ran.append(job.label)
    return ran


def standmap(*arguments, cwd, status=0, **options):
    """Run the command, and give all that it printed."""
    done = subprocess.run(
        [*STANDMAP, *map(str, arguments)],
        cwd=cwd,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        timeout=900,
        **options,
    )
    assert done.returncode == status, done.stdout
    assert "Traceback" not in done.stdout, done.stdout
    return done.stdout


def pixels(folder):
    """Every raster under a folder, as bytes by relative name."""
    rasters = {}
    for path in sorted(folder.rglob("*.tif")):
        with rasterio.open(path) as file:
            rasters[path.relative_to(folder).as_posix()] = file.read(1).tobytes()
    return rasters
