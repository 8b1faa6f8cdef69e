"""The two samplers, each from its warm-up to its draws.

`sample_jointly` runs the trajectories of `joint`. `sample_in_turn` runs a pilot that learns the
Gaussian approximation, and then the sweeps of `chain`. Between its batches the proposals are
refitted to all chains' draws, and fields that mix slowly are given more visits.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from standmap.arrays import Floats
from standmap.inference.context import FitContext
from standmap.inference.diagnostics import ess
from standmap.inference.latent.approximation import PARTS, build_approximation, expand_likelihood
from standmap.inference.latent.chain import WARM_UP, Chain, initial_adaptations
from standmap.inference.latent.hamiltonian import approach_mode
from standmap.inference.latent.joint.chain import JointChain
from standmap.inference.latent.joint.density import Target
from standmap.inference.latent.joint.warm_up import WINDOWS, warm_up
from standmap.inference.latent.model import LatentModel
from standmap.inference.latent.recording import LatentDraws, RecordedChain, Run, Traces, record
from standmap.progress import Advance, progress

PILOT_WINDOWS = (10, 20, 30, 60)
_LOWEST_RATE, _HIGHEST_RATE = 0.2, 6.0
# With fewer plots a sweep's kernels are so short that threads would only fight over the GIL.
_THREADED_PLOTS = 1_000


def sample_jointly(model: LatentModel, run: Run) -> tuple[LatentDraws, list[str]]:
    """The draws, and notes."""
    label = f"{run.context.label}: {run.name}, warm-up"
    with progress(label, run.chains * sum(WINDOWS)) as advance:
        target, tuning, positions = warm_up(
            model, Target.of(model), run.context, run.name, run.chains, advance
        )

    def start(number: int, saved: dict[str, Any] | None, rng: np.random.Generator) -> JointChain:
        position = saved["position"] if saved else positions[number]
        return JointChain(model, target, tuning, position, rng)

    recorders = [RecordedChain(run, n, 0, partial(start, n)) for n in range(run.chains)]
    return record(model, run, recorders), ["The posterior was drawn by Hamiltonian Monte Carlo."]


def run_pilot(model: LatentModel, context: FitContext, name: str, advance: Advance) -> Chain:
    """Approach the mode, then sample in windows, each under the last one's approximation."""
    rng, checkpoint = context.rng(name, "pilot"), context.checkpoint(f"{name}-pilot")
    saved = checkpoint.restore(rng)
    if saved is None:
        state = model.starting_state()
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(3):
                approach_mode(
                    model, build_approximation(model, expand_likelihood(model, state)), state
                )
        done, averages = 0, expand_likelihood(model, state)
        chain = Chain(
            model,
            build_approximation(model, averages),
            state._asdict() | initial_adaptations(state),
            rng,
        )
    else:
        done, averages = int(saved["windows"]), {part: saved[f"mean_{part}"] for part in PARTS}
        chain = Chain(model, build_approximation(model, averages), saved, rng)
    advance(sum(PILOT_WINDOWS[:done]))
    for window, length in list(enumerate(PILOT_WINDOWS))[done:]:
        averages = {part: np.zeros_like(averages[part]) for part in PARTS}
        chain.adaptations["step_size"][0] = 0
        for _ in range(length):
            chain.sweep(adapt=True, centre=window > 0)
            for part, expansion in expand_likelihood(model, chain.state).items():
                averages[part] += expansion / length
            advance(1)
        chain.approximation = build_approximation(model, averages)
        if checkpoint.due():
            means = {f"mean_{part}": value for part, value in averages.items()}
            checkpoint.save({**chain.arrays(), **means, "windows": window + 1}, rng)
    chain.adaptations["step_size"][0] = 30
    return chain


def sample_in_turn(model: LatentModel, run: Run) -> tuple[LatentDraws, list[str]]:
    """The draws, and notes."""
    if model.basis is None or model.basis.plots < _THREADED_PLOTS:
        run = replace(run, context=replace(run.context, threads=1))
    with progress(f"{run.context.label}: {run.name}, pilot", sum(PILOT_WINDOWS)) as advance:
        pilot = run_pilot(model, run.context, run.name, advance)
    chains: list[Chain] = []

    def start(saved: dict[str, Any] | None, rng: np.random.Generator) -> Chain:
        chains.append(Chain(pilot.model, pilot.approximation, saved or pilot.arrays(), rng))
        return chains[-1]

    recorders = [RecordedChain(run, n, WARM_UP, start) for n in range(run.chains)]
    visits, previous = np.zeros_like(pilot.scan_rates), 0

    def adapt(length: int, traces: Traces) -> None:
        nonlocal visits, previous
        visits, previous = visits + chains[0].scan_rates * (length - previous), length
        scan_rates = _scan_rates(traces, visits)
        for chain, recorder in zip(chains, recorders, strict=True):
            chain.scan_rates = scan_rates
            if recorder.iterations == WARM_UP + length:  # a resumed chain may be past this already
                chain.refit_proposals(np.concatenate(traces["theta"]))

    draws = record(model, run, recorders, adapt)
    notes = ["The posterior was drawn by Metropolis within Gibbs, with Hamiltonian steps."]
    if rejected := pilot.indefinite + sum(chain.indefinite - pilot.indefinite for chain in chains):
        notes.append(f"{rejected:,} proposals were rejected as not positive definite.")
    return draws, notes


def _scan_rates(traces: Traces, visits: Floats) -> Floats:
    """Visits per sweep, one on average, in proportion to each field's visits per useful draw."""
    if visits.size < 2:
        return np.ones_like(visits)
    costs = np.empty_like(visits)
    for j, k in np.ndindex(visits.shape):
        series = [traces[part][:, :, j, k] for part in ("decay", "smoothness")]
        sizes = [ess(draws) for draws in (traces["loadings"][:, :, j, k, k], *series)]
        costs[j, k] = visits[j, k] / np.nan_to_num(sizes, nan=np.inf).min(initial=1e6)
    return np.clip(costs / costs.mean(), _LOWEST_RATE, _HIGHEST_RATE)
