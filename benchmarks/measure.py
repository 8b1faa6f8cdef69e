"""Timing and peak memory, shared by the benchmarks."""

import contextlib
import math
import os
import subprocess
import time
from typing import NamedTuple

import psutil


class Cost(NamedTuple):
    seconds: float
    peak_megabytes: float
    output: str


class Unfinished(Exception):
    """Holds the cost up to when a command was stopped."""


def timed(work, repeats=1):
    """The median wall time of `work()` in seconds, and its last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return sorted(times)[len(times) // 2], result


def run_measured(command, patience=math.inf, **environment):
    """Run a command, for at most `patience` seconds.

    Peak memory is the resident total of it and its children, every 50 ms.
    """
    start = time.perf_counter()
    process = psutil.Popen(
        [str(part) for part in command],
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, **environment},
    )
    peak, family = 0, [process]
    while True:
        with contextlib.suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        if (seconds := time.perf_counter() - start) > patience:
            for member in family:
                with contextlib.suppress(psutil.Error):
                    member.kill()
            raise Unfinished(Cost(seconds, peak / 1e6, process.communicate()[0]))
        with contextlib.suppress(subprocess.TimeoutExpired):
            output, _ = process.communicate(timeout=0.05)
            break
    if process.returncode:
        raise SystemExit(f"{command} failed:\n{output}")
    return Cost(time.perf_counter() - start, peak / 1e6, output)
