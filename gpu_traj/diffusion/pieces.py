"""Spreading a batch's rows over the CPU's threads. The cut does not depend on their number, so neither do results."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn

from gpu_traj.pool import run_together
from gpu_traj.threads import sharing_cores, thread_count

# Rows times weights in a piece: enough that Python's share is small. The default fine-tuning batch makes two pieces.
_PRODUCTS = 50_000_000
_FEWEST_ROWS = 128  # with fewer, reading the weights takes longer than using them

Result = TypeVar("Result")


def piece_rows(network: nn.Module) -> int:
    """Returns the fewest rows that are worth a thread of their own in this network."""
    return max(_FEWEST_ROWS, _PRODUCTS // sum(weights.numel() for weights in network.parameters()))


def by_pieces(work: Callable[..., Result], rows: int, *tensors: Tensor) -> list[Result]:
    """Calls `work` on pieces of the tensors that have at least `rows` rows, or off the CPU on them whole."""
    count = len(tensors[0]) // rows if tensors[0].is_cpu else 1
    if count <= 1:
        return [work(*tensors)]
    pieces = list(zip(*(tensor.tensor_split(count) for tensor in tensors), strict=True))
    return each_of(lambda index: work(*pieces[index]), count)


def each_of(work: Callable[[int], Result], count: int) -> list[Result]:
    """Call `work` on each number below `count`, on as many threads as there are."""
    waiting, results, has_gradients = list(range(count)), dict[int, Result](), torch.is_grad_enabled()

    def take_pieces() -> None:
        with torch.set_grad_enabled(has_gradients):  # each thread has its own mode
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                results[index] = work(index)

    with sharing_cores():
        run_together(take_pieces, waiting.clear, min(count, thread_count()), caller_works=True)
    return [results[index] for index in range(count)]
