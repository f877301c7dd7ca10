import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import ARRIVING, SHORT_ARCS, TINY, europa_titan, evaluator_of, freed, halo, normals, same, tensor, titan

import gpu_traj
from gpu_traj import InputError
from gpu_traj.bench.workload import titan_flights
from gpu_traj.inputs.document import read_toml
from gpu_traj.pipeline.settings import load_settings
from gpu_traj.scoring.adjoint import gradient_of


def test_results_have_the_documented_shapes():
    end = gpu_traj.propagate(titan(), SHORT_ARCS, 1.0, stm=True)
    assert [tuple(x.shape) for x in (end.y, end.stm, end.switches, end.status)] == [(4, 14), (4, 14, 14), (4,), (4,)]
    assert gpu_traj.propagate(titan(), SHORT_ARCS, 1.0).stm is None
    assert gpu_traj.evaluate(titan(), np.zeros((0, 6)), gradient=True).gradient.shape == (0, 6)


def test_any_layout_or_precision_gives_the_same_flight():
    costates = tensor(SHORT_ARCS).float().double()
    expected = gpu_traj.propagate(titan(), costates, 1.0).y
    forms = [
        costates.float(),
        costates.T.contiguous().T,
        costates.clone().requires_grad_(),
        costates.numpy().astype(">f8"),
        costates.flip(0).numpy()[::-1],
        costates.tolist(),
    ]
    for form in forms:
        assert torch.equal(gpu_traj.propagate(titan(), form, np.float32(1)).y, expected)
    assert torch.equal(gpu_traj.propagate(titan(), costates, torch.ones(8)[::2]).y, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"costates": np.zeros(6)}, "shape"),
        ({"costates": np.zeros((2, 5))}, "shape"),
        ({"costates": [["a"] * 4]}, "real numbers"),
        ({"costates": np.zeros((1, 4), complex)}, "real numbers"),
        ({"costates": torch.zeros(1, 4, dtype=torch.float64).expand(10**8, 4)}, "limit"),
        ({"problem": halo()}, "spatial"),
        ({"problem": europa_titan()}, r"\.at\(alpha\)"),
        ({"time": -1}, "time"),
        ({"time": math.inf}, "time"),
        ({"time": [1, 2, 3]}, "shape"),
        ({"method": "euler"}, "dop853"),
        ({"engine": "jax"}, "fused"),
        ({"fixed_step": 0.0}, "positive"),
        ({"max_steps": 10**12}, "limit"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        gpu_traj.propagate(**{"problem": titan(), "costates": SHORT_ARCS, "time": 1.0} | change)


@pytest.mark.parametrize("method", ["rk54", "dop853"])
def test_the_gradient_matches_finite_differences_of_the_objective(method):
    costates = tensor([[-0.2627, -0.00078, 0.002, 0.0006, -0.257, -0.003]])
    score = gpu_traj.evaluate(titan(), costates, gradient=True, kappa1=2.0, method=method)
    steps = 1e-8 * torch.eye(6, dtype=torch.float64)
    ahead, behind = (
        gpu_traj.evaluate(titan(), costates + sign * steps, kappa1=2.0, method=method).objective for sign in (1, -1)
    )
    assert ((ahead - behind) / 2e-8 - score.gradient[0]).abs().max() < 1e-3 * score.gradient.abs().max()


@pytest.mark.parametrize("case", ["spiral", "free departure", "unstable"])
def test_the_gradient_in_reverse_mode_is_that_of_forward_mode(case):
    transfer, costates = titan_flights(64, 90.0)
    if case != "spiral":
        transfer, costates = replace(halo(), max_shooting_time=1.5), 0.1 * normals(64, 7)
        transfer = (
            freed(transfer)
            if case == "free departure"
            else replace(transfer, max_shooting_time=9.0, min_shooting_time=8.0)
        )
        costates = costates[:, : 6 + transfer.free_departure].contiguous()
    evaluator = evaluator_of(transfer).for_nearness()
    scored, ends = evaluator.screen_with_ends(costates)
    reverse, flights = gradient_of(evaluator, scored, ends), evaluator.tally.read()["sensitivity_flights"]
    forward = evaluator.gradient(evaluator.arrival(scored))
    assert torch.equal(reverse.isnan(), forward.isnan())
    assert ((reverse - forward).abs().amax(1) / forward.abs().amax(1)).nan_to_num(0.0).max() < 1e-4
    assert (flights > 72) == (case == "unstable")  # only those are flown forward after all


def test_the_objective_is_the_sum_of_its_parts():
    score = gpu_traj.evaluate(titan(), SHORT_ARCS, kappa1=0.7, kappa2=1e-4)
    mass = gpu_traj.propagate(titan(), SHORT_ARCS, score.shooting_time).y[:, 6]
    torch.testing.assert_close(
        score.objective, score.error + 0.7 * (1 - mass + 1e-4 * score.shooting_time), rtol=0, atol=1e-12
    )


def test_correct_mends_a_near_miss_and_keeps_a_bad_row():
    solutions = gpu_traj.correct(titan(), tensor([ARRIVING[0][0], [math.nan] * 4]) + 2e-5)
    assert solutions.within(1e-9).tolist() == [True, False]
    assert solutions.status[1] == gpu_traj.Status.NOT_FINITE


def test_every_public_name_exists():
    assert all(callable(getattr(gpu_traj, name)) for name in gpu_traj.__all__)


def test_runs_take_arguments_as_people_write_them(tiny_run, tmp_path):
    assert load_settings(TINY) == load_settings(str(TINY)) == load_settings(read_toml(TINY)) != load_settings()
    assert same(tiny_run.sample(1, 3.0, seed=np.int64(3)), tiny_run.sample(1.0, 3, seed=3))
    one, transfer = tiny_run.front()[0], tiny_run.problem.at(1.0)
    assert one.hamiltonian(transfer) == tiny_run.front()[:1].hamiltonian(transfer)
    assert tiny_run.pick(among=one).time[-1] == one.shooting_time
    with pytest.raises(InputError, match="unknown sampler"):
        tiny_run.sample(1.0, 2, sampler="ddim")
    with pytest.raises(InputError, match="whole problem"):
        gpu_traj.run(tiny_run.problem.at(0), tmp_path)
