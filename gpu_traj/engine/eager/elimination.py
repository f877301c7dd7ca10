"""The linearised multiple-shooting system, solved by orthogonal eliminations down its staircase of blocks."""

import torch
from torch import Tensor

from gpu_traj.engine.contract import Shooting


def eliminate(system: Shooting) -> tuple[Tensor, Tensor]:
    """An equation is its coefficients of one node and of the parameter, and then its right-hand side."""
    rows, most, n = system.gaps.shape
    pad, identity = torch.nn.functional.pad, torch.eye(n, dtype=system.gaps.dtype, device=system.gaps.device)
    carried, closing = system.first, torch.cat([system.weights[:, 0], system.closing], 1)[:, None]
    solved = []  # each node, in terms of the next and the parameter
    for arc in range(most):
        rest = torch.stack([system.drift[:, arc], -system.gaps[:, arc]], 2)
        here = torch.cat([carried[..., :n], system.stm[:, arc]], 1)
        onward = torch.cat([pad(carried[..., n:], (n, 0)), torch.cat([-identity.expand(rows, n, n), rest], 2)], 1)
        q, r = torch.linalg.qr(here, mode="complete")
        onward = q.mT @ onward
        node = torch.linalg.solve_triangular(r[:, :n], onward[:, :n], upper=True)
        moved = torch.cat([system.weights[:, arc + 1, None], closing[..., n:]], 2) - closing[..., :n] @ node

        is_real = (arc < system.arcs)[:, None, None]
        solved.append(torch.where(is_real, node, pad(-identity, (0, 2))))
        carried, closing = torch.where(is_real, onward[:, n:], carried), torch.where(is_real, moved, closing)

    last = torch.cat([carried, system.last, closing], 1)
    unknowns = torch.linalg.solve_ex(last[..., :-1], last[..., -1]).result
    steps, parameter = [unknowns[:, :n]], unknowns[:, n:]
    for node in reversed(solved):
        steps.append(node[..., -1] - (node[..., :-1] * torch.cat([steps[-1], parameter], 1)[:, None]).sum(2))
    return torch.stack(steps[::-1], 1), parameter[:, 0]
