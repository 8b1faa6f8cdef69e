"""Bartlett's varying-intercept model on a 1 m grid: 500 draws, six layers, two cores.

The model is fitted, and the kernels compiled, before anything is timed. The timed command also
puts the five rasters on the grid. STANDMAP_TEST_DATA names the folder that holds sites/bartlett.
"""

import argparse
import os
import tempfile
from pathlib import Path

from site_runs import describe, run_site
from standmap.config.load import load_site

DRAWS = 500


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a 4 m grid, to see that it runs")
    resolution = 4 if parser.parse_args().quick else 1
    path = Path(os.environ.get("STANDMAP_TEST_DATA", "../shared"), "sites/bartlett/site.yaml")
    if not path.exists():
        raise SystemExit(f"{path} does not exist. Set STANDMAP_TEST_DATA.")
    site = load_site(path.resolve()).model_dump(mode="json", exclude_unset=True)
    del site["validation"]
    site["models"] = {"svi": site["models"]["svi"]}
    site |= {"maps": {"draws": DRAWS, "coefficients": False}, "report": False}
    with tempfile.TemporaryDirectory() as name:
        run_site(Path(name), site, 2)
        site["grid"]["resolution"] = resolution
        describe(f"Bartlett at {resolution} m", *run_site(Path(name), site, 2), DRAWS)
    print("Targets at 1 m: 90 s and 1,500 MB")


if __name__ == "__main__":
    main()
