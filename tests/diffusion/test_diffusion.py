import copy
from functools import partial

import pytest
import torch
from support import normals, seeded, tensor

from gpu_traj.diffusion import pieces
from gpu_traj.diffusion.network import Denoiser
from gpu_traj.diffusion.rewards import excess, rewards
from gpu_traj.diffusion.sampling import sample
from gpu_traj.diffusion.scaling import Scaling
from gpu_traj.diffusion.soap import Soap
from gpu_traj.diffusion.training import Training, TrainingSettings

BOUNDS = tensor([[-4, -4], [4, 4]])


@pytest.fixture(scope="module")
def network():
    """Two equally common modes at x = -1 and 1, with y = the condition. The right one has thrice the reward."""
    side, condition = normals(2, 4000).sign()
    data = torch.stack([side, condition], 1) + 0.1 * normals(4000, 2, seed=1)
    network, generator = Denoiser(2, 1, 48, 2, 4), seeded()
    network.initialise(generator)
    training = Training(
        network, data, condition[:, None], 2 + side, TrainingSettings(steps=1200, batch=256, learning_rate=6e-3)
    )
    for index in range(training.steps):
        training.step(index, generator)
    return training.average


@pytest.mark.parametrize("sampler", ["few-step", "ancestral", "ode"])
def test_the_model_learns_a_conditional_mixture_and_follows_its_rewards(network, sampler):
    condition = tensor([[-1.0], [1.0]]).repeat(300, 1)
    x, y = sample(network, condition, BOUNDS, seeded(), sampler).T
    assert (x > 0).double().mean() == pytest.approx(0.75, abs=0.08)
    assert (x.abs() - 1).abs().median() < 0.1
    assert (y - condition[:, 0]).mean().abs() < 0.03
    assert 0.06 < (y - condition[:, 0]).std() < 0.15


def test_the_null_condition_is_the_mixture_of_all_and_guidance_pushes_away_from_it(network):
    condition = torch.ones(500, 1)
    unconditional, guided = (sample(network, condition, BOUNDS, seeded(), guidance=w)[:, 1] for w in (-1.0, 3.0))
    assert (unconditional > 0).double().mean() == pytest.approx(0.5, abs=0.12)
    assert guided.mean() > sample(network, condition, BOUNDS, seeded())[:, 1].mean()


def test_training_and_drawing_in_pieces_give_the_whole_s_answer_on_any_number_of_threads(network, threads, monkeypatch):
    def draws(count):
        threads(count)
        student, generator = copy.deepcopy(network).requires_grad_(True), seeded()
        training = Training(
            student,
            normals(99, 2),
            normals(99, 1),
            1 + normals(99).abs(),
            TrainingSettings(batch=400, optimiser="adam"),
        )
        training.step(0, generator)
        gradients = [20 * value.flatten() for name, value in training.state().items() if name.endswith("exp_avg")]
        return torch.cat(
            [training.losses[:1], *gradients, sample(network, torch.ones(400, 1), BOUNDS, generator)[:, 0]]
        )

    whole = draws(1)
    monkeypatch.setattr(pieces, "_PRODUCTS", 0)
    assert torch.equal(draws(1), draws(2))
    assert torch.allclose(draws(2), whole, atol=1e-3, rtol=1e-3)


def test_rewards_are_exponential_from_1_to_a_tenth_and_drop_the_worst():
    objective = normals(100)
    weight = rewards(objective)[objective.argsort()]
    assert weight[[0, 89]].tolist() == pytest.approx([1.0, 0.1])
    assert weight[90:].eq(0).all()
    slopes = weight[:90].log().diff() / objective.sort().values[:90].diff()
    assert slopes.std() < 1e-8
    assert rewards(torch.ones(5), drop=0).tolist() == [1.0] * 5
    assert excess(tensor([3, 1, 7, 9]), torch.tensor([0, 0, 2, 2]), 3).tolist() == [2, 0, 0, 2]


@pytest.mark.parametrize("kind", ["whiten", "min-max"])
def test_scaling_inverts_and_standardises(kind):
    condition = normals(3000, 2).tanh()
    x = (
        5
        + condition[:, :1] ** 2
        + 1e-3 * condition[:, 1:].exp() * (normals(3000, 2, seed=1) @ tensor([[1, 3], [0, 1]]))
    )
    scaling = Scaling.fit(kind, x, condition)
    z = scaling.forward(x, condition)
    torch.testing.assert_close(scaling.inverse(z, condition), x)
    if kind == "whiten":
        torch.testing.assert_close(z.T.cov(), torch.eye(2, dtype=torch.float64), rtol=0, atol=0.02)
    else:
        torch.testing.assert_close(torch.stack(z.aminmax(dim=0)), scaling.bounds)


@pytest.mark.parametrize("kind", ["whiten", "min-max"])
def test_scaling_survives_data_that_are_all_one_point(kind):
    x, condition = normals(1, 4).repeat(50, 1), torch.zeros(50, 2, dtype=torch.float64)
    scaling = Scaling.fit(kind, x, condition)
    torch.testing.assert_close(scaling.inverse(normals(50, 4), condition), x)


def test_without_turning_the_optimiser_is_torch_s_adam_and_with_it_solves_a_skewed_problem_sooner():
    axes, target = torch.linalg.qr(normals(8, 8)).Q.float(), normals(8, 8, seed=1).float()
    skew = axes * torch.logspace(0, -2, 8)  # a condition number of 100

    def solved(make, steps):
        weights = torch.zeros(8, 8, requires_grad=True)
        step = make(weights)
        for index in range(steps):
            loss = (skew.T @ (weights - target)).square().sum()
            step(index, torch.autograd.grad(loss, weights)[0])
        return weights.detach()

    def theirs(weights):
        adam = torch.optim.Adam([weights], 0.03, (0.95, 0.98), eps=1e-12)
        return lambda _, gradient: (setattr(weights, "grad", gradient), adam.step())

    def ours(turns, weights):
        soap = Soap([weights], [1.0], turns)
        return lambda index, gradient: soap.step(index, [gradient], 0.03)

    torch.testing.assert_close(solved(partial(ours, False), 20), solved(theirs, 20))
    adam, soap = ((solved(partial(ours, turns), 300) - target).norm() for turns in (False, True))
    assert soap < adam / 30


def test_a_low_temperature_keeps_both_modes_and_draws_into_their_middles(network):
    x, y = sample(network, torch.ones(600, 1), BOUNDS, seeded(), temperature=0.45).T
    assert 0.6 < (x > 0).double().mean() < 0.99
    assert y.std() < 0.04
