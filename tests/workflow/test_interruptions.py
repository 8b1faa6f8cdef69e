"""After a kill or a full disk, the same command ends with an unbroken run's pixels."""

import subprocess
import time

import psutil
import pytest

from small_site import STANDMAP, linear, pixels, run_here, standmap, write_inputs, write_site
from standmap.results import Results

MAP_CHUNKS = ".work/jobs/map/good/*/chunks/*.chunk"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A site of 315,000 cells in 88 chunks, and its pixels."""
    folder = tmp_path_factory.mktemp("unbroken")
    write_inputs(folder)
    site = write_site(
        folder,
        grid={"like": "elev.tif", "resolution": 2},
        covariates={"elev": {"kind": "raster", "path": "elev.tif"}},
        models={"good": linear("elev")},
        validation=None,
        maps={"chunk": 64},
    )
    run_here(site, folder / "out")
    return site, pixels(folder / "out")


def start_until(site, out, pattern, count=1):
    """Start a run, and give it and its processes once `count` files match."""
    command = [*STANDMAP, "run", site, "--output", out, "--cores", "1"]
    run = psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    while True:
        try:
            if len(list(out.glob(pattern))) >= count:
                return run, run.children(recursive=True)
        except FileNotFoundError:  # a job has just cleared its scratch folder
            continue
        assert run.poll() is None, run.stdout.read()
        time.sleep(0.01)


def kill(run, children):
    """Kill only the first process: its jobs must end with it."""
    run.kill()
    run.communicate(timeout=60)
    deadline = time.monotonic() + 60
    for child in children:
        try:
            while child.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline, "a job outlived its run"
                time.sleep(0.05)
        except psutil.NoSuchProcess:
            pass


def assert_carries_on(unbroken, out):
    site, expected = unbroken
    assert pixels(out).items() <= expected.items(), "a partial raster looks finished"
    printed = standmap("run", site, "--output", out, "--cores", 2, cwd=out)
    assert pixels(out) == expected
    assert not [*out.rglob(".partial-*"), *out.rglob("*.chunk")]
    return printed


def test_a_run_killed_mid_map_keeps_its_chunks(unbroken, tmp_path):
    kill(*start_until(unbroken[0], tmp_path, MAP_CHUNKS, 5))
    # A chunk's tally is saved after its bands, and a kill between the two leaves it unfinished.
    kept = len(list(tmp_path.glob(".work/jobs/map/good/*/tallies/[!.]*.result")))
    assert kept > 0
    assert "done    fit" not in assert_carries_on(unbroken, tmp_path)
    assert Results(tmp_path).read("map", "good").notes[0].startswith(f"{kept} of 88 chunks were")


@pytest.mark.slow
def test_a_run_killed_at_every_stage(unbroken, tmp_path):
    moments = [
        ("logs/extract/*", "extract/elev"),
        (".work/jobs/layers/*/*/chunks/*.chunk", "layers/elev"),
        ("logs/fit/*", "fit/good"),
        (MAP_CHUNKS, "map/good"),
        ("maps/good/*.tif", "map/good"),
    ]
    for sign, job in moments:
        if not (tmp_path / f"records/{job}.json").exists():
            kill(*start_until(unbroken[0], tmp_path, sign))
            assert pixels(tmp_path).items() <= unbroken[1].items()
    assert_carries_on(unbroken, tmp_path)


@pytest.mark.slow
def test_a_killed_job_is_reported_and_the_run_goes_on(unbroken, tmp_path):
    run, children = start_until(unbroken[0], tmp_path, MAP_CHUNKS, 5)
    next(child for child in children if child.ppid() != run.pid).kill()
    printed, _ = run.communicate(timeout=600)
    assert run.returncode == 1 and "Error in map good: The job was killed" in printed
    assert_carries_on(unbroken, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("room", [100_000, 1_000_000])
def test_a_full_disk(unbroken, tmp_path, room):
    resource = pytest.importorskip("resource")

    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    printed = standmap("run", unbroken[0], "--output", ".", cwd=tmp_path, status=1, preexec_fn=fill)
    assert "Free some space" in printed
    assert_carries_on(unbroken, tmp_path)
