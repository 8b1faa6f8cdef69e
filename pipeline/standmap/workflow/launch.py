"""Handing over to Snakemake: from `standmap run`, and from the Snakefile of a checkout."""

import atexit
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from standmap.errors import StandmapError
from standmap.workflow.environment import available_cores, prepare_environment
from standmap.workflow.faults import explain
from standmap.workflow.plan import Plan
from standmap.workflow.snakemake_log import explain_stop, snakemake_errors
from standmap.workflow.start import planned, read_site, results_of
from standmap.workflow.summary import PlainConsole, print_summary

SNAKEFILE = Path(__file__).with_name("Snakefile")
_PROFILES = {"standmap-slurm": str(Path(__file__).with_name("profiles") / "slurm")}
# A checkout has the same in profiles/default. Our own lock outlives no kill, unlike Snakemake's,
# and every rule starts a process of its own.
SETTINGS = ("--nolock", "--rerun-incomplete", "--keep-going", "--force-use-threads")
_ONLY_LOOKING = (
    "dryrun",
    "dag",
    "rulegraph",
    "filegraph",
    "d3dag",
    "summary",
    "detailed_summary",
    "list_rules",
    "list_target_rules",
    "list_changes",
    "lint",
    "unlock",
)


def run_site(
    path: Path, output: Path | None = None, cores: int | None = None, extra: Sequence[str] = ()
) -> bool:
    """Run a site and print what came of it. Return whether every job succeeded."""
    extra = [_PROFILES.get(word, word) for word in extra]
    given = _parse(["--snakefile", str(SNAKEFILE), *extra]) if extra else None
    looking = any(getattr(given, name, None) for name in _ONLY_LOOKING)
    if given and (given.configfile or given.config or given.directory):
        raise StandmapError(
            "Snakemake's --configfile, --config and --directory do not apply here. Put settings "
            "in the site's file, and choose the results folder with --output."
        )
    if cores is None and not (given and (given.cores or given.executor not in (None, "local"))):
        cores = available_cores()
    with planned(path, output, looking) as plan:
        arguments = [
            *(extra or ["--quiet", "all"]),
            *("--snakefile", str(SNAKEFILE), "--directory", str(plan.results.folder)),
            *(["--cores", str(cores)] if cores else []),
            *SETTINGS,
            *("--scheduler", "greedy"),
        ]
        with snakemake_errors() as errors:
            finished = _snakemake(arguments)
        sound = looking or print_summary(plan, whole=not finished)
        if errors and not finished and not extra:
            message = explain_stop(errors, plan.results.log("snakemake"))
            PlainConsole(stderr=True).say(f"\n{message}", "bold red")
        return sound and finished


def _parse(arguments: list[str]) -> Any:
    from snakemake.cli import parse_args

    return parse_args([*arguments, "--workflow-profile", "none"])[1]


def _snakemake(arguments: list[str]) -> bool:
    from snakemake.cli import main

    earlier = set(threading.enumerate())
    try:
        main([*arguments, "--workflow-profile", "none"])
    except SystemExit as end:
        return not end.code
    finally:
        # Snakemake leaves timers to wake its scheduler, and Python would wait for them to exit.
        for thread in set(threading.enumerate()) - earlier:
            if isinstance(thread, threading.Timer):
                thread.cancel()
    return True


def enter_site(workflow: Any, default: Path) -> Path:
    """For a checkout's Snakefile: plan the site named by --configfile, and give its folder."""
    prepare_environment()
    settings = workflow.config_settings
    paths = [Path(path) for path in settings.configfiles] or [default]
    overrides = dict(settings.config or {})
    output = Path(overrides.pop("output")) if "output" in overrides else None
    if not workflow.is_main_process:
        return results_of(read_site(paths[0], overrides), output).folder
    try:
        if len(paths) > 1:
            raise StandmapError("Give one --configfile. Sites are never merged.")
        held = ExitStack()
        looking = workflow.output_settings.dryrun
        plan = held.enter_context(planned(paths[0], output, looking, overrides))
    except (StandmapError, OSError) as error:
        print(f"Error: {explain(error)}", file=sys.stderr, flush=True)
        raise SystemExit(1) from None
    atexit.register(held.close)
    if workflow.overwrite_workdir is not None:  # with --directory, Snakemake ignores `workdir`
        os.chdir(plan.results.folder)
    return plan.results.folder


def finish_site() -> None:
    """For a checkout's Snakefile: print what came of the run, and fail if any job did."""
    if not print_summary(Plan.load(Path.cwd())):
        raise SystemExit(1)
