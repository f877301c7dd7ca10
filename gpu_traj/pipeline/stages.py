"""The homotopy: finding the first transfers, and taking chains and front through every stage."""

import logging
import time
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor

from gpu_traj.engine.contract import Weights
from gpu_traj.errors import NothingFoundError
from gpu_traj.homotopy.chains import HISTORY, LOG_EVERY, Chains, SamplingSettings
from gpu_traj.homotopy.passage import Passage, redrawn
from gpu_traj.homotopy.weights import fitting_kappa1
from gpu_traj.pipeline.context import Context, Stage, task_name
from gpu_traj.pipeline.learning import baseline_model, rescored
from gpu_traj.pipeline.model import CostateModel
from gpu_traj.problem.schema import ActRanges
from gpu_traj.scoring.solutions import FEASIBLE, Solutions
from gpu_traj.search.cold_start import ColdStart
from gpu_traj.search.corrector import ARRIVED, converge
from gpu_traj.search.population import best_in_bins, cheapest_in_bins, drawn_evenly, front_of
from gpu_traj.search.refinement import Refinement

log = logging.getLogger(__name__)

_FEW = 5  # converged transfers, below which a stage is searched afresh


@dataclass
class Homotopy:
    context: Context
    stages: list[Stage]
    baseline: CostateModel | None = None
    baseline_data: Solutions | None = None
    spread: Tensor | None = None  # of the chains' first positions, which scales the paper's samplers

    def begin(self, own_costates: Tensor | None) -> None:
        """The first stage, from the user's costates or from a search. It fixes kappa1 for the rest."""
        alpha, settings = self.context.alphas[0], self.context.settings
        if own_costates is None:
            search = self._search(alpha, settings.search.rounds, patient=True)
            attempts, draws = search.tried, search.draws
        else:
            attempts = self.context.checkpoints.solutions(
                task_name(alpha, "own costates"), partial(self._own, own_costates)
            )
            draws = len(attempts)
        found = attempts[attempts.within(ARRIVED)]
        if not len(found):
            raise NothingFoundError(self._nothing_found(alpha, attempts, own_costates is not None))
        log.info("alpha %g: %d of %d tries converged.", alpha, len(found), len(attempts))

        if settings.objective.kappa1 is None:
            fit = lambda _: {
                "kappa1": torch.tensor(
                    fitting_kappa1(self.context.evaluator(alpha), front_of(found)), dtype=torch.float64
                )
            }
            self.context = replace(self.context, kappa1=float(self.context.checkpoints.once("weights", fit)["kappa1"]))
        found = rescored(self.context, alpha, found)
        archive = self._refined(alpha, found, settings.refine.rounds, "refine")
        self.baseline_data = found.joined(archive) if settings.refine.rounds else found

        if settings.baseline.steps:
            self.baseline = baseline_model(self.context, self.baseline_data)
        chains = self.context.checkpoints.solutions(task_name(alpha, "first chains"), self._first_chains)
        self._settle(alpha, attempts, chains, archive, draws)

    def advance(self, alpha: float) -> None:
        context, before, homotopy = self.context, self.stages[-1], self.context.settings.homotopy

        def arrive(_: Generator) -> Solutions:
            if homotopy.correct:
                return self._arrived(before.position, before.alpha, alpha)
            return context.evaluator(alpha).screen(self._passage.carried(before.position, before.alpha, alpha))

        chains = context.checkpoints.solutions(task_name(alpha, "carry chains"), arrive)
        archive = chains[chains.within(ARRIVED)].joined(
            self.carried_front(before.alpha, before.archive, alpha, "carry front")
        )

        is_lost = homotopy.correct and len(archive) < _FEW
        rounds = (
            context.settings.search.rounds if is_lost else 0 if self._ranges else context.settings.search.later_rounds
        )
        if rounds and homotopy.search_again:
            found = self._search(alpha, rounds, patient=is_lost, known=archive.joined(chains)).found
            archive = archive.joined(rescored(context, alpha, found))
        if homotopy.correct and not len(archive):
            raise NothingFoundError(self._nothing_found(alpha, chains, own=False))
        self._settle(
            alpha, chains, chains, self._refined(alpha, archive, context.settings.refine.rounds, "refine"), len(chains)
        )

    def carried_front(self, source: float, archive: Solutions, alpha: float, name: str) -> Solutions:
        """Those of another stage's best transfers that converge at this alpha. It is part of refinement."""
        refine = self.context.settings.refine
        if not refine.rounds:
            return self.context.nothing
        members = cheapest_in_bins(archive, refine.tries // 2).costates
        carried = self.context.checkpoints.solutions(
            task_name(alpha, name), lambda _: self._arrived(members, source, alpha)
        )
        return carried[carried.within(ARRIVED)]

    def polish(self, alpha: float, archive: Solutions) -> Solutions:
        """The last rounds of refinement, once the model's samples are in."""
        rounds = self.context.settings.refine.final_rounds if alpha == self.context.alphas[-1] else 0
        return self._refined(alpha, archive, rounds, "last refine")

    def _settle(self, alpha: float, attempts: Solutions, chains: Solutions, archive: Solutions, draws: int) -> None:
        """Fills the places of lost chains, runs the chains, and adds the best of their samples to the archive."""
        context, settings = self.context, self.context.settings
        is_last, homotopy = alpha == context.alphas[-1], settings.homotopy
        if is_last:
            archive = self._refined(alpha, archive, settings.refine.final_rounds, "more refine")
        position = chains.costates
        if homotopy.correct and homotopy.redraw:
            front = (
                front_of(archive) if settings.refine.rounds or not chains.within(FEASIBLE).any() else context.nothing
            )
            aim, generator = (
                settings.objective.kappa2 > Weights.kappa2,
                context.checkpoints.generator(task_name(alpha, "redraw")),
            )
            position = redrawn(chains, front, settings.sampling.chains, homotopy.renew, aim, generator)
        elif homotopy.correct:
            position = position[chains.within(FEASIBLE)]
        if self.spread is None:
            self.spread = position.std(0, correction=0)

        runs = {"sample": settings.sampling} if self.stages or homotopy.sample_first or is_last else {}
        if is_last:
            runs["final sample"] = settings.sampling.finally_()
        samples, history = context.nothing, position.new_zeros(0, len(HISTORY))
        for name, sampling in runs.items():
            if sampling.iterations and len(position):
                done = self._sampled(task_name(alpha, name), alpha, sampling, position, len(history))
                samples = done.samples() if sampling.burn_in else samples.joined(done.samples())
                position, history = done.point.position, torch.cat([history, done.history])

        samples = _distinct(samples)
        scored = samples[samples.objective.isfinite()]
        best = best_in_bins(scored, scored.objective, settings.refine.bins // (1 if is_last else 10) + 1, each=1)
        corrected = context.checkpoints.solutions(
            task_name(alpha, "correct samples"), lambda _: converge(context.evaluator(alpha), best, 20)
        )
        archive = cheapest_in_bins(archive.joined(corrected[corrected.within(ARRIVED)]), settings.refine.bins)
        self.stages.append(Stage(alpha, attempts, archive, samples, history, position, draws))
        feasible = int(samples.within(FEASIBLE).sum())
        log.info(
            "alpha %g: %d of %d samples feasible, %d on the front.",
            alpha,
            feasible,
            len(samples),
            len(front_of(archive)),
        )

    def _sampled(self, name: str, alpha: float, sampling: SamplingSettings, position: Tensor, before: int) -> Chains:
        assert self.spread is not None
        count_starts = not self.context.settings.homotopy.correct
        chains = Chains(self.context.evaluator(alpha), sampling, position, self.spread, count_starts)
        offset, logged, clock = before + sum(len(stage.history) for stage in self.stages), None, time.monotonic()

        def log_history(done: int) -> None:
            nonlocal logged, clock
            logged = done - 1 if logged is None else logged
            if done % LOG_EVERY and done < chains.steps:
                return
            rate = (done - logged) * len(position) / (time.monotonic() - clock)
            for index, row in enumerate(chains.history[logged:done].tolist(), logged):
                curves = dict(zip(HISTORY, row, strict=True)) | {"alpha": alpha, "proposals_per_second": rate}
                self.context.checkpoints.monitor.scalars(
                    offset + index, {f"chains/{key}": value for key, value in curves.items()}
                )
            logged, clock = done, time.monotonic()

        return self.context.checkpoints.run(name, chains, log_history)

    @property
    def _ranges(self) -> ActRanges | None:
        return self.context.settings.search.act or self.context.problem.definition.search.act

    def _search(self, alpha: float, rounds: int, patient: bool, known: Solutions | None = None) -> ColdStart:
        context = self.context
        settings = context.settings.search.model_copy(update={"rounds": rounds})
        search = ColdStart(context.evaluator(alpha), settings, self._ranges, known or context.nothing, patient)
        return context.checkpoints.run(task_name(alpha, "search"), search)

    def _refined(self, alpha: float, archive: Solutions, rounds: int, name: str) -> Solutions:
        refinement = Refinement(self.context.evaluator(alpha), archive, self.context.settings.refine, rounds)
        return self.context.checkpoints.run(task_name(alpha, name), refinement).archive

    def _own(self, costates: Tensor, _: Generator) -> Solutions:
        evaluator = self.context.evaluator(self.context.alphas[0])
        evaluator = evaluator.for_nearness()
        return converge(evaluator, evaluator.screen(costates), self.context.settings.search.iterations)

    def _first_chains(self, generator: Generator) -> Solutions:
        settings, evaluator, data = (
            self.context.settings,
            self.context.evaluator(self.context.alphas[0]),
            self.baseline_data,
        )
        assert data is not None
        if self.baseline is None:
            return data[drawn_evenly(data.shooting_time, settings.sampling.chains, generator)]
        drawn = evaluator.screen(self.baseline.draw(evaluator.transfer, settings.sampling.chains, generator))
        return converge(evaluator, drawn, settings.homotopy.iterations) if settings.homotopy.correct else drawn

    @property
    def _passage(self) -> Passage:
        return Passage(self.context.settings.homotopy, partial(self.context.evaluator, windowed=False))

    def _arrived(self, costates: Tensor, source: float, alpha: float) -> Solutions:
        """Rows that arrive outside the user's window are corrected once more, from its nearer edge."""
        arrived, evaluator = self._passage.corrected(costates, source, alpha), self.context.evaluator(alpha)
        if evaluator.window == self.context.evaluator(alpha, windowed=False).window:
            return arrived
        return converge(evaluator, arrived, self.context.settings.homotopy.iterations)

    def _nothing_found(self, alpha: float, attempts: Solutions, own: bool) -> str:
        transfer, flown = self.context.problem.at(alpha), attempts[attempts.error.isfinite()]
        if not len(flown):
            return f"No transfer found at alpha = {alpha:g}: no try could be flown. Check the departure state and the costates."
        nearest = flown[flown.error.argmin()[None]]
        latest = self.context.evaluator(alpha).window[1]
        burn = min(latest * transfer.thrust / transfer.exhaust_speed, 1 - transfer.dry_mass)
        reach = transfer.exhaust_speed * transfer.speed_m_s * -torch.tensor(1 - burn).log()
        return (
            f"No transfer found at alpha = {alpha:g}. The nearest of {len(attempts)} tries missed the target by "
            f"{float(nearest.error):.2g} in natural units, after {float(nearest.flight_days(transfer)):.3g} days and "
            f"{float(nearest.delta_v_m_s(transfer)):.3g} m/s; full thrust in the {latest * transfer.days:.3g} days allowed "
            f"gives {float(reach):.3g} m/s. "
            + ("Check that the costates are for this problem, with lambda_m = -1, or run without them. " if own else "")
            + "Allow a longer flight (search.max_shooting_time in the problem, or the objective's window), more thrust or "
            "fuel, or search longer (search.rounds in a settings file)."
        )


def _distinct(samples: Solutions) -> Solutions:
    """Chains that started from one point may each have recorded it."""
    order = samples.objective.argsort(stable=True)
    is_repeat = (samples.costates[order] == samples.costates[order].roll(1, 0)).all(1)
    is_repeat[:1] = False
    return samples[order[~is_repeat].sort().values]
