"""`family: composition`: counts of trees by taxon in, each taxon's share of each cell out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import psutil
import xarray as xr
from affine import Affine
from pyproj import CRS
from scipy.special import gammaln

from standmap.arrays import Floats, Integers
from standmap.cautions import Caution, Concern, Severity
from standmap.config.families.composition import CompositionConfig
from standmap.design.data import Locations, TrainingData
from standmap.errors import StandmapError
from standmap.grid import Grid
from standmap.inference.context import FitContext
from standmap.inference.convergence import (
    CONVERGED,
    USABLE,
    Mixing,
    chains_for,
    short_of_converged,
    standard_for,
)
from standmap.inference.criteria import deviance_criteria
from standmap.inference.log_likelihood import LogLikelihood, draws_to_keep, units_to_keep
from standmap.inference.parameters import Estimate
from standmap.models.bayesian.composition.chains import (
    QUANTUM,
    CompositionDraws,
    run_chains,
    unpack,
)
from standmap.models.bayesian.composition.posterior import Posterior
from standmap.models.bayesian.composition.predictor import CompositionPredictor, Surfaces
from standmap.models.bayesian.composition.quadrature import shares
from standmap.models.bayesian.composition.tally import tally_trees
from standmap.models.family import BayesianFit
from standmap.posterior.prediction import Predictor, Request
from standmap.spatial.predict.field import Field
from standmap.spatial.process.car import CarStructure

MOST_CELLS = 250_000
_FEWEST_SAMPLES = 300
_TRACES = ("sigma2", "share")


@dataclass
class CompositionFit(BayesianFit[CompositionConfig]):
    """Draws of the latent surfaces, with traces (chains, samples, taxa) of their summaries."""

    judges_its_predictions = True

    outputs: tuple[str, ...]
    surfaces: Surfaces
    traces: Mapping[str, Floats]
    fit_criteria: Mapping[str, float]
    notes: tuple[str, ...] = ()
    warnings: tuple[Caution, ...] = ()
    plot_correlation: Estimate | None = None
    log_likelihood: LogLikelihood | None = None

    @classmethod
    def fit(cls, config: CompositionConfig, data: TrainingData, context: FitContext) -> Self:
        grid = _usable_grid(data, context)
        tally = tally_trees(data, grid, config.plot_correlation)
        lattice = CarStructure.build(grid.shape, config.spatial, config.neighbours)
        posterior = Posterior(lattice, tally.cells, tally.counts, config.priors.sigma2)
        samples = config.samples or _default_samples(config, posterior)
        aim = None if config.samples else standard_for(context)
        run = config.sampler, chains_for(config, context), samples
        draws = run_chains(posterior, *run, context, aim)
        notes, warnings = tally.notes, tally.warnings
        if config.spatial == "independent" and len(tally.cells) < grid.size:
            notes.append("With spatial: independent, cells with no trees show only the prior.")
        converged, verdict = _convergence(draws)
        if converged:
            notes.append(verdict)
        else:
            warnings.append(Caution(Concern.CONVERGENCE, verdict, severity=Severity.SERIOUS))
        return cls(
            data.outputs,
            Surfaces(grid, draws.alpha),
            {name: getattr(draws, name) for name in _TRACES},
            _criteria(posterior, draws),
            tuple(notes),
            tuple(warnings),
            tally.plot_correlation,
            _log_likelihood(posterior, draws, grid) if context.reported else None,
        )

    def to_groups(self) -> dict[str, xr.Dataset]:
        grid = self.surfaces.grid
        packed = self.surfaces.packed.reshape(*grid.shape, self.draw_count, -1)
        variables: dict[str, Any] = {
            name: (("chain", "sample", "taxon"), trace) for name, trace in self.traces.items()
        }
        variables["alpha"] = (("row", "column", "draw", "taxon"), packed, {"quantum": QUANTUM})
        attributes: dict[str, object] = {
            "transform": list(grid.transform)[:6],
            "crs": "local" if grid.crs is None else grid.crs.to_wkt(),
            **self.fit_criteria,
        }
        if self.plot_correlation is not None:
            attributes["plot_correlation"] = list(self.plot_correlation)
        return {"composition": xr.Dataset(variables, {"taxon": list(self.outputs)}, attributes)}

    @classmethod
    def from_groups(cls, config: CompositionConfig, groups: Mapping[str, xr.Dataset]) -> Self:
        group = groups["composition"]
        packed, crs = group["alpha"].to_numpy(), group.attrs["crs"]
        estimate = group.attrs.get("plot_correlation")
        grid = Grid(
            packed.shape[:2],
            Affine(*group.attrs["transform"]),
            None if crs == "local" else CRS.from_wkt(crs),
        )
        return cls(
            tuple(str(taxon) for taxon in group["taxon"].to_numpy()),
            Surfaces(grid, packed.reshape(grid.size, *packed.shape[2:])),
            {name: group[name].to_numpy() for name in _TRACES},
            {name: float(group.attrs[name]) for name in ("dic", "pd")},
            plot_correlation=None if estimate is None else Estimate(*map(float, estimate)),
        )

    def parameters(self) -> Mapping[str, Floats | Estimate]:
        found: dict[str, Floats | Estimate] = {
            f"{name}[{taxon}]": trace[..., index]
            for name, trace in self.traces.items()
            for index, taxon in enumerate(self.outputs)
        }
        if self.plot_correlation is not None:
            found["plot_correlation"] = self.plot_correlation
        return found

    def criteria(self) -> Mapping[str, float]:
        return self.fit_criteria

    def predictor(self, request: Request, probe: Locations) -> Predictor:
        return CompositionPredictor(self.surfaces, request)

    @property
    def draw_count(self) -> int:
        return self.surfaces.packed.shape[1]

    def fields(self) -> Sequence[Field]:
        return ()

    def respond(
        self,
        locations: Locations,
        surfaces: Sequence[Floats],
        draws: Integers,
        rng: np.random.Generator | None,
    ) -> Floats:
        return self.surfaces.shares_at(locations.coordinates, draws)


def _usable_grid(data: TrainingData, context: FitContext) -> Grid:
    grid = data.grid
    if grid is None:
        raise StandmapError(
            "family: composition counts trees in the cells of the grid, and there is none. "
            "Add one, such as grid: {resolution: 8000}."
        )
    cure = "Use a coarser grid, with cells large enough to hold several trees"
    if grid.size > MOST_CELLS:
        raise StandmapError(
            f"family: composition has unknowns in every grid cell, and can take {MOST_CELLS:,} "
            f"cells; this grid has {grid.size:,}. {cure}, or family: multinomial."
        )
    # The kept draws, and each running chain's factor and working arrays.
    needed = grid.size * len(data.outputs) * (2 * context.draws + 600 * context.threads)
    if needed > psutil.virtual_memory().total / 2:
        raise StandmapError(
            f"family: composition would need {needed / 1e9:.0f} GB for {grid.size:,} cells and "
            f"{len(data.outputs)} taxa. {cure}, pool rare taxa, or lower maps.draws."
        )
    return grid


def _default_samples(config: CompositionConfig, posterior: Posterior) -> int:
    if config.sampler == "gibbs":
        return 4000
    # Trajectories give nearly independent draws, so few will do where each is dear.
    return int(np.clip(2e7 / np.prod(posterior.shape), _FEWEST_SAMPLES, 1000))


def _convergence(draws: CompositionDraws) -> tuple[bool, str]:
    """Judge single cells' shares, which the parameter table is too short to show."""
    mixing = Mixing.of(draws.in_cells())
    where = f"Over every taxon's share in {draws.watched.shape[2]} cells across the grid"
    if not mixing.meets(USABLE):
        return False, f"The chains have not converged; raise `samples`. {where}, {mixing}."
    if not mixing.meets(CONVERGED):
        return True, short_of_converged(mixing, f"{where.lower()}, ")
    return True, f"{where}, {mixing}."


def _log_likelihood(posterior: Posterior, draws: CompositionDraws, grid: Grid) -> LogLikelihood:
    """The multinomial probability of each cell's effective counts, given its shares."""
    labels = ["{},{}".format(*divmod(cell, grid.shape[1])) for cell in posterior.cells.tolist()]
    kept, held = units_to_keep(labels), draws.alpha.shape[1]
    some = np.linspace(0, held, min(held, draws_to_keep(len(kept))), endpoint=False).astype(int)
    cells, counts = posterior.cells[kept], posterior.counts[kept].astype(float)
    ways = gammaln(counts.sum(axis=1) + 1) - gammaln(counts + 1).sum(axis=1)
    values = np.empty((len(some), len(kept)), np.float32)
    for row, draw in enumerate(some):
        logs = np.log(np.maximum(shares(unpack(draws.alpha[cells, draw])), 1e-30))
        values[row] = ways + np.einsum("ip,ip->i", counts, logs)
    return LogLikelihood(values, tuple(labels[cell] for cell in kept), len(labels), "cell")


def _criteria(posterior: Posterior, draws: CompositionDraws) -> dict[str, float]:
    mean_alpha = unpack(draws.alpha.mean(axis=1, dtype=np.float32))
    return deviance_criteria(draws.log_likelihood.mean(), posterior.log_likelihood(mean_alpha))
