"""The SLURM profile through the real executor plugin, with stand-ins for SLURM's commands."""

import importlib.util
import os
import sys

import pytest

from small_site import linear, pixels, run_here, standmap, write_inputs, write_site

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        importlib.util.find_spec("snakemake_executor_plugin_slurm") is None,
        reason="the slurm extra is not installed",
    ),
]

# sbatch runs its job at once, on this machine, and notes what it was asked.
STAND_IN = """
import os, pathlib, subprocess, sys
program, arguments = pathlib.Path(sys.argv[0]), sys.argv[1:]
jobs = program.with_name("jobs")
lines = jobs.read_text().splitlines() if jobs.exists() else []
if program.name == "sbatch":
    command = next(word[7:] for word in arguments if word.startswith("--wrap="))
    environment = os.environ | {"SLURM_JOB_ID": str(len(lines) + 1)}
    with program.with_name("output").open("a") as log:
        failed = subprocess.call(command, shell=True, env=environment, stdout=log, stderr=log)
    with jobs.open("a") as file:
        print("FAILED" if failed else "COMPLETED", *arguments, file=file)
    print(len(lines) + 1)
elif program.name in ("sacct", "squeue"):
    for number, line in enumerate(lines, 1):
        print(f"{number}|{line.split()[0]}")
elif program.name == "srun":
    os.execv(sys.executable, arguments[arguments.index(sys.executable) :])
elif program.name == "sinfo":
    print("PARTITION", "short*", sep=os.linesep)
elif program.name == "scontrol":
    print("MinJobAge = 300 sec")
"""


@pytest.fixture
def environment(tmp_path):
    folder = tmp_path / "slurm"
    folder.mkdir()
    for name in ("sbatch", "sacct", "squeue", "srun", "sinfo", "scontrol", "scancel"):
        (folder / name).write_text(f"#!{sys.executable}{STAND_IN}")
        (folder / name).chmod(0o755)
    return os.environ | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}


def test_every_job_is_submitted_with_its_resources_and_no_name_of_the_users(tmp_path, environment):
    inputs = tmp_path / "l'été $(touch oops)"
    write_inputs(inputs)
    site = write_site(
        inputs,
        covariates={"elev": {"kind": "raster", "path": "elev.tif"}},
        models={"a $(touch oops)": linear("elev")},
        validation=None,
    )
    profile = ["--", "--profile", "standmap-slurm", "--slurm-init-seconds-before-status-checks", 1]
    profile += ["--seconds-between-status-checks", 1]
    standmap("run", site, *profile, cwd=tmp_path, env=environment)
    jobs = (tmp_path / "slurm/jobs").read_text().splitlines()
    assert len(jobs) == 7 and not list(tmp_path.rglob("oops"))
    for job in jobs:
        assert all(word in job for word in ("COMPLETED", "--mem ", "--cpus-per-task=", "-t 240"))
        assert "$(" not in job
    run_here(site, tmp_path / "here")
    assert pixels(tmp_path / "results/small") == pixels(tmp_path / "here")

    printed = standmap(
        "run", site, "--output", "a b", *profile, cwd=tmp_path, env=environment, status=1
    )
    assert "would pass through a shell" in printed
