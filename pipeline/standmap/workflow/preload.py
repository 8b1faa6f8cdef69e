"""Imported once by the server that jobs are forked from. It must start no thread."""

import gc
from contextlib import suppress
from importlib import import_module

_MODULES = (
    "arviz_stats.base",
    "distributed",
    "exactextract",
    "h5netcdf",
    "h5py",
    "pyogrio",
    "scipy.optimize",
    "scipy.stats",
    "standmap.numerics.jit",
    "standmap.workflow.survey",
    "standmap.workflow.stages.covariates",
    "standmap.workflow.stages.maps",
    "standmap.workflow.stages.models",
    "standmap.workflow.stages.points",
    "standmap.workflow.stages.workbook",
)

gc.disable()
for _name in _MODULES:
    # The job that needs a broken module will report it.
    with suppress(Exception):
        import_module(_name)
with suppress(Exception):
    # numba otherwise fills its tables again in every job, before it can load a cached kernel.
    import_module("numba.core.registry").cpu_target.target_context.refresh()
gc.freeze()
gc.enable()
