"""The model families and covariate kinds: one line each, with their keys and their code.

Code is named as text, so that reading a configuration imports none of it.
"""

from importlib import import_module
from typing import Any, NamedTuple


class Entry(NamedTuple):
    """Where the keys and the implementation are, each as `module:Class` under `standmap`."""

    config: str
    code: str


FAMILIES = {
    "gaussian": Entry("config.families.gaussian:GaussianConfig", "models.gaussian.fit:GaussianFit"),
    "composition": Entry(
        "config.families.composition:CompositionConfig", "models.composition.fit:CompositionFit"
    ),
    "knn": Entry("config.families.knn:KnnConfig", "models.knn.fit:KnnFit"),
    "hurdle": Entry("config.families.hurdle:HurdleConfig", "models.hurdle.fit:HurdleFit"),
    "multinomial": Entry(
        "config.families.multinomial:MultinomialConfig", "models.multinomial.fit:MultinomialFit"
    ),
    "linear": Entry("config.families.linear:LinearConfig", "models.linear:LinearFit"),
    "kriging": Entry("config.families.kriging:KrigingConfig", "models.kriging.fit:KrigingFit"),
    "msn": Entry("config.families.msn:MsnConfig", "models.msn:MsnFit"),
    "lattice": Entry("config.families.lattice:LatticeConfig", "models.lattice.fit:LatticeFit"),
    "lattice_zero_inflated": Entry(
        "config.families.lattice:ZeroInflatedLatticeConfig",
        "models.zero_inflated.fit:ZeroInflatedFit",
    ),
}

COVARIATES = {
    "raster": Entry("config.rasters:RasterConfig", "covariates.raster:RasterSource"),
    "canopy_height": Entry("config.rasters:CanopyConfig", "covariates.canopy:CanopySource"),
    "landsat": Entry("config.rasters:LandsatConfig", "covariates.landsat.source:LandsatSource"),
    "prism": Entry("config.rasters:PrismConfig", "covariates.prism.source:PrismSource"),
    "terrain": Entry("config.rasters:TerrainConfig", "covariates.terrain:TerrainSource"),
    "lidar": Entry("config.lidar:LidarConfig", "covariates.lidar.source:LidarSource"),
}


def resolve(name: str) -> Any:
    """Import the class that one half of an entry names."""
    module, _, attribute = name.partition(":")
    return getattr(import_module(f"standmap.{module}"), attribute)
