"""Spirals of several turns round the Earth, and routes that linger beside an orbit."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support import ARRIVING, evaluator_of, seeded, tensor, titan

import gpu_traj
from gpu_traj.arcs import climbing, grid, spreading
from gpu_traj.arcs.following import Outcome
from gpu_traj.arcs.joining import joined
from gpu_traj.arcs.lingering import lingered
from gpu_traj.arcs.meeting import Meeting, met
from gpu_traj.arcs.one_piece import as_routes
from gpu_traj.arcs.sharpening import limited
from gpu_traj.arcs.shooting import EXACT, Shooter
from gpu_traj.arcs.winding import rewound
from gpu_traj.bench.published import cases
from gpu_traj.engine.fused.engine import FusedEngine
from gpu_traj.pipeline.nearby import Neighbour, Starts, front_near

CPU = torch.device("cpu")


def shooter_of(name, **changes):
    return Shooter(replace(gpu_traj.load(cases()[name].problem).at(0), **changes), FusedEngine(), CPU)


def best_of(shooter, meeting):
    routes, converged = joined(shooter, met(shooter, meeting, shooter.nothing, seeded()))
    routes, outcome = limited(shooter, routes[converged][:4])
    routes = routes[outcome == Outcome.CONVERGED]
    return routes[routes.fuel.argmin()[None]].trimmed()


def perigees(shooter, routes):
    times = routes.time[:, None] * torch.linspace(0, 1, 3000)
    y = shooter.states_at(routes, times, shooter.rough, shooter.smoothing(routes))
    position, velocity = y[..., routes.parts.state].chunk(2, 2)
    rate = (position * velocity).sum(2) + shooter.transfer.mu * velocity[..., 0]
    return ((rate[:, :-1] < 0) & (rate[:, 1:] > 0)).sum(1)


def test_a_spiral_gains_and_loses_a_turn():
    shooter = shooter_of("gto-to-halo-10-n")
    meeting = Meeting(shooter.transfer.max_shooting_time, 0.7, 500, 8, is_steered=True, generations=2, fuel_weight=0.4)
    first = best_of(shooter, meeting)
    fewer = rewound(shooter, first)[-1:]
    back = rewound(shooter, fewer)[:1]
    assert [(perigees(shooter, each) - perigees(shooter, first)).item() for each in (fewer, back)] == [-1, 0]
    assert back.fuel.item() == pytest.approx(first.fuel.item(), rel=1e-4)
    assert fewer.time == first.time
    assert shooter.linearised(fewer, EXACT, shooter.smoothing(fewer), stm=False).gaps[..., :7].abs().max() < 1e-3


@pytest.mark.parametrize("is_inward", [False, True])
def test_a_ladder_ends_on_the_true_ends_with_the_true_engine(is_inward, monkeypatch):
    monkeypatch.setattr(climbing, "_CLIMBERS", 2)
    gto = gpu_traj.load(cases()["gto-to-halo-10-n"].problem).at(0)
    ends = (gto.departure, (0.8234, 0.0, 0.0, 0.0, 0.1263, 0.0))
    if is_inward:  # the mirror image, flown backward
        ends = tuple((x, -y, z, -vx, vy, -vz) for x, y, z, vx, vy, vz in reversed(ends))
    changes = {"thrust": gto.thrust / 4, "min_shooting_time": 0.0, "max_shooting_time": 7.36, "dry_mass": 0.0}
    shooter = shooter_of("gto-to-halo-10-n", departure=ends[0], target=ends[1], **changes)
    tries = (climbing.climbed(shooter, 1, seeded(seed), np.random.default_rng(seed)) for seed in range(6))
    found = next(routes[outcome == 0] for routes, outcome in tries if (outcome == Outcome.CONVERGED).any())
    here = shooter.linearised(found, EXACT, shooter.smoothing(found), stm=False)
    assert here.gaps[..., :5].abs().max() < 1e-3
    assert (found.time <= 7.36).all()
    assert (perigees(shooter, found) > 12).all()


@pytest.mark.parametrize("side", [0, 1])
def test_a_route_that_lingers_is_the_same_transfer_with_a_coast(side):
    shooter = shooter_of("tops-p1-free-ends")
    route = best_of(shooter, Meeting(shooter.transfer.max_shooting_time, 0.5, 500, 4))
    longer = lingered(shooter, route, side, route.time + 2.0)
    times = longer.node_times - 2.0 * (1 - side)
    inside = times.clamp(0, route.time.item())
    flight = shooter.states_at(route, inside, EXACT, shooter.smoothing(route))[0, :, :6]
    coast = shooter.end_state(side, (route.phases[:, side] + times - inside)[0])[0]
    assert (longer.shares.sum().item(), longer.time.item()) == pytest.approx((1, route.time.item() + 2))
    assert (longer.nodes[0, :, :6] - torch.where((times == inside).T, flight, coast)).abs().max() < 1e-3
    assert (shooter.end_state(side, longer.phases[:, side])[0] - longer.nodes[:, -side, :6]).abs().max() < 1e-9


def test_a_whole_flight_s_cheap_stm_is_the_full_one_wherever_it_is_used():
    full = Shooter(titan(), FusedEngine(), CPU)
    routes = as_routes(full, evaluator_of(titan()).screen(tensor([ARRIVING[0][0]])))
    cheap, true = (
        each.fly(routes.nodes[:, 0], routes.time, replace(EXACT, max_steps=9999), stm=True)
        for each in (replace(full, is_tame=True), full)
    )
    torch.testing.assert_close(cheap.y, true.y, rtol=0, atol=1e-8)
    torch.testing.assert_close(cheap.rate, true.rate, rtol=0, atol=1e-7)
    torch.testing.assert_close(cheap.sensitivity[..., 5:], true.sensitivity[..., 5:], rtol=1e-5, atol=1e-4)


def test_a_slow_spiral_s_front_is_followed_past_its_folds_or_there_is_a_warning(monkeypatch, caplog):
    monkeypatch.setattr(spreading, "_CELLS", 80)
    monkeypatch.setattr(spreading, "_LEAP_ROUNDS", 0)
    monkeypatch.setattr(spreading, "_FILLINGS", 1)
    monkeypatch.setattr(spreading, "_fast_end", lambda shooter, routes: routes[:0])
    shooter = Shooter(replace(titan(), max_shooting_time=66.0), FusedEngine(), CPU, is_tame=True)
    seeds = as_routes(shooter, evaluator_of(titan()).screen(tensor([ARRIVING[0][0]])))
    assert spreading.spread(shooter, seeds, 0, seeded())[0].time.max() > 65
    assert len(caplog.records) == 1
    assert "the fastest transfer was not found" in caplog.text
    monkeypatch.setattr(grid, "_ROUNDS", 1)
    monkeypatch.setattr(grid, "_EXTENSIONS", 0)
    spreading.spread(shooter, seeds, 0, seeded())
    assert "could not be followed past" in caplog.text


def test_a_slow_spiral_s_fast_end_is_reached_from_a_much_slower_transfer(monkeypatch):
    monkeypatch.setattr(spreading, "_CELLS", 120)
    monkeypatch.setattr(spreading, "_LEAP_ROUNDS", 0)
    shooter = Shooter(replace(titan(), max_shooting_time=78.0), FusedEngine(), CPU, is_tame=True)
    seeds = as_routes(shooter, evaluator_of(titan()).screen(tensor([ARRIVING[1][0]])))
    assert spreading.spread(shooter, seeds, 0, seeded())[0].time[0].item() * titan().days == pytest.approx(
        124.469, abs=1e-3
    )


def test_a_slow_spiral_s_front_keeps_its_fast_end_when_it_is_carried_or_comes_back_empty(monkeypatch):
    monkeypatch.setattr(spreading, "_CELLS", 40)
    monkeypatch.setattr(spreading, "_LEAP_ROUNDS", 0)
    old = replace(titan(), max_shooting_time=60.0)
    shooter, transfer = Shooter(old, FusedEngine(), CPU, is_tame=True), replace(old, thrust=0.96 * old.thrust)
    known = spreading.spread(
        shooter, as_routes(shooter, evaluator_of(old).screen(tensor([ARRIVING[0][0]]))), 0, seeded()
    )
    first = known[0].nodes[:, 0]
    stored = evaluator_of(old).screen(first[:, shooter.parts.costates] / -first[:, -1:])

    def carried(front):
        starts = Starts([Neighbour(old, None, front)], None)
        return front_near(Shooter(transfer, FusedEngine(), CPU), evaluator_of(transfer), starts, True, seeded()).routes

    routes = carried(stored)
    assert routes.fuel[0].item() == pytest.approx(routes.time[0].item() * transfer.thrust / transfer.exhaust_speed)
    assert routes.time[0].item() == pytest.approx(known[0].time[0].item() / 0.96, rel=0.01)
    assert routes.time[-1] > 58
    assert not len(carried(stored[:3]))
