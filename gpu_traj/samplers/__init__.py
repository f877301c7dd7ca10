"""Metropolis-Hastings samplers over any batched density. They know nothing of orbits."""

from gpu_traj.samplers.gauss_newton import GaussNewton
from gpu_traj.samplers.hmc import Hmc
from gpu_traj.samplers.mala import Mala
from gpu_traj.samplers.metropolis import Density, Info, Point, Sampler
from gpu_traj.samplers.preconditioned import Preconditioned
from gpu_traj.samplers.rwm import Rwm

__all__ = ["Density", "GaussNewton", "Hmc", "Info", "Mala", "Point", "Preconditioned", "Rwm", "Sampler"]
