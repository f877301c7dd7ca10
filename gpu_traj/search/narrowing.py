"""Small generations bred from the nearest misses alone. A long, weak transfer takes dozens of them."""

from torch import Generator

from gpu_traj.randomness import uniform
from gpu_traj.scoring.evaluator import Evaluator
from gpu_traj.scoring.solutions import Solutions
from gpu_traj.search import draws
from gpu_traj.search.corrector import correct
from gpu_traj.search.rough import ROUGH_MISS

_TRIES_DIVISOR = 5  # a generation corrects this many times fewer tries than a round, which has several of them
_DRAWS_PER_TRY = 10  # screening a draw takes one flight, and correcting it takes many
_TRIES_PER_PARENT = 4  # for so many offspring, one of the nearest parents is itself corrected further
_ITERATION_FIFTHS = 3  # of the search's iterations; the next generation carries on with the nearest


def narrowed_on(
    evaluator: Evaluator, misses: Solutions, round_tries: int, iterations: int, generator: Generator
) -> tuple[Solutions, int]:
    """Breed and correct one generation from `misses`, nearest first. Return it and the number of draws it took."""
    tries = round_tries // _TRIES_DIVISOR + 1
    # Squaring gives half of the offspring to the nearest quarter.
    rank = uniform(misses.error.new_empty(_DRAWS_PER_TRY * tries), generator).square() * len(misses)
    passes = evaluator.screen(draws.offspring(evaluator.transfer, misses.costates[rank.long()], generator))
    starts = passes[passes.error.argsort(stable=True)[:tries]].joined(misses[: tries // _TRIES_PER_PARENT])
    return correct(evaluator, starts, iterations=iterations * _ITERATION_FIFTHS // 5, tolerance=ROUGH_MISS), len(rank)
