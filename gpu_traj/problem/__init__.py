"""The transfer to be solved: its system, spacecraft and orbits, as a function of alpha."""

from gpu_traj.problem.family import Problem
from gpu_traj.problem.loading import load
from gpu_traj.problem.transfer import Transfer

__all__ = ["Problem", "Transfer", "load"]
