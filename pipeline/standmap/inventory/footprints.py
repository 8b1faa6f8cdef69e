"""The ground that each plot covers."""

from dataclasses import dataclass

import geopandas as gpd


@dataclass(frozen=True)
class Footprints:
    """Plot centres and outlines, both indexed by id and in the modelling CRS (its own units).

    An outline is a circle, a cluster of circles or the plot's own polygon. `outlines` is None
    where covariates are taken at the centre.
    """

    centres: gpd.GeoSeries
    outlines: gpd.GeoSeries | None = None
