"""The last word on a front: each member is corrected with a tighter integrator, then flown by another."""

from dataclasses import replace

from gpu_traj.engine.contract import Integrator
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import CONVERGED, Solutions
from gpu_traj.search.corrector import converge, correct
from gpu_traj.search.population import front_of


def confirmed(evaluator: Evaluator, solutions: Solutions, iterations: int = 8) -> Solutions:
    """Polish each row, and give it the larger error of two integrators, so a row too sensitive to trust shows it."""
    steps = 4 * evaluator.integrator.max_steps
    tight = replace(evaluator, integrator=Integrator("dop853", 1e-14, max_steps=steps))
    polished = correct(tight, solutions, iterations=iterations, tolerance=2e-11)
    second = correct(replace(evaluator, integrator=Integrator("dop853", 1e-15, 0.03, steps)), polished, iterations=0)
    return second.where(~(second.error <= polished.error), polished)


def confirmed_front(evaluator: Evaluator, archive: Solutions) -> Solutions:
    checked = confirmed(evaluator, archive)
    return front_of(checked[checked.within(CONVERGED / 4)])


def solved(evaluator: Evaluator, scored: Solutions) -> Solutions:
    """Correct every row, and confirm those that converge, as `--correct` does."""
    corrected = converge(evaluator, scored)
    converged = corrected.within(CONVERGED)
    return corrected.with_rows(converged, confirmed(evaluator, corrected[converged]))
