"""Tracing families that pass close to the Moon. Each starts from one smooth transfer that a search has found."""

import pytest
import torch
from safetensors.torch import load_file
from support import FIXTURES, ROOT

import gpu_traj
from gpu_traj.arcs import tracing
from gpu_traj.arcs.curves import Curves
from gpu_traj.arcs.routes import Routes
from gpu_traj.arcs.shooting import Shooter
from gpu_traj.batch import section
from gpu_traj.engine.fused.engine import FusedEngine


def traced(example, passes):
    """The days and kg along the family, and the pairs of curves that are one."""
    transfer = gpu_traj.load(ROOT / "examples" / f"{example}.toml").at(0.0)
    seed = Routes(**section(load_file(FIXTURES / "flybys.safetensors"), example))
    shooter = Shooter(transfer, FusedEngine(), torch.device("cpu"))
    curves, _, links = tracing.traced(shooter, seed, Curves.none(seed), passes)
    curves = curves[curves.order()]
    return curves.routes.time * transfer.days, curves.routes.fuel * transfer.mass_kg, links


@pytest.fixture
def one_try(monkeypatch):
    monkeypatch.setattr(tracing, "_RESTARTS", 0)


def test_a_burn_at_a_low_flyby_does_not_stall_the_tracer(one_try):
    days, kg, _ = traced("halo-to-halo", 6)
    assert days.min() < 27.9
    assert kg.max() > 9


def test_a_node_that_slides_through_a_flyby_does_not_turn_the_tracer_about(one_try):
    days, kg, _ = traced("lyapunov-from-catalogue", 4)
    assert (days.diff() > 0).all()
    assert days[0] < 27
    assert kg[0] > 0.3


def test_a_curve_that_ends_on_the_front_is_taken_up_again(monkeypatch):
    days, _, links = traced("lyapunov-from-catalogue", 1)
    assert [0, 1] in links.tolist()
    monkeypatch.setattr(tracing, "_RESTARTS", 0)
    assert days.min() < traced("lyapunov-from-catalogue", 1)[0].min() - 1
