"""The demo's configuration and the names of its files, which are known before it is simulated."""

from pathlib import Path

CONFIGURATION = Path(__file__).with_name("demo.yaml")

TRUTH = "true_biomass.tif"
PRISM = "prism_ppt_us_30s_2020_avg_30y.zip"
TILES = tuple(f"lidar/tile_{row}_{column}.laz" for row in range(3) for column in range(3))
SCENES = (
    "LC08_L2SP_013029_20200704_20200913_02_T1",
    "LC08_L2SP_013029_20200805_20200916_02_T1",
)
SCENE_PARTS = ("MTL.txt", "QA_PIXEL.TIF", *(f"SR_B{band}.TIF" for band in range(2, 8)))

_SIDECARS = ("shp", "shx", "dbf", "prj", "cpg")

# Everything that `write_demo` writes, relative to its folder.
FILES = (
    *(f"{name}.{suffix}" for name in ("plots", "boundary") for suffix in _SIDECARS),
    *(f"landsat/{scene}/{scene}_{part}" for scene in SCENES for part in SCENE_PARTS),
    *TILES,
    PRISM,
    "dem.tif",
    "stands.gpkg",
    TRUTH,
)
