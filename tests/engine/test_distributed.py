import json
import os
import socket
import time

import pytest
from support import SHORT, TINY, rank_main, started

import gpu_traj


def start_ranks(folder, *extra, command="run"):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    arguments = [command, str(SHORT), "--out", str(folder), "--settings", str(TINY), "--device", "cpu", *extra]
    return [started(rank_main, arguments, rank, port) for rank in range(2)]


def test_two_ranks_give_the_samples_of_one(tiny_run, tmp_path):
    for rank in start_ranks(tmp_path / "run"):
        rank.join(120)
        assert rank.exitcode == 0
    for name in ("samples.csv", "front.csv"):
        assert (tmp_path / "run" / name).read_bytes() == (tiny_run.folder / name).read_bytes()
    (machine,) = json.loads((tmp_path / "run" / "run.json").read_text())["machines"]
    assert machine["ranks"] == 2 * tiny_run.summary["machines"]


def test_two_ranks_solve_as_one(tmp_path, no_report):
    (tmp_path / "brief.toml").write_text(
        "[solve]\neffort = 0.1\n[objective]\nmin_flight_days = 5\nmax_flight_days = 5.1\n"
    )
    for rank in start_ranks(tmp_path / "run", "--settings", str(tmp_path / "brief.toml"), command="solve"):
        rank.join(120)
        assert rank.exitcode == 0
    alone = gpu_traj.solve(SHORT, tmp_path / "alone", settings=[TINY, tmp_path / "brief.toml"], device="cpu")
    assert (tmp_path / "run" / "nodes.csv").read_bytes() == (alone.folder / "nodes.csv").read_bytes()


@pytest.mark.parametrize("victim", [0, 1])
def test_a_dead_rank_ends_the_other_with_an_error(tmp_path, victim):
    (tmp_path / "long.toml").write_text("[sampling]\niterations = 100000\n")
    ranks = start_ranks(tmp_path / "run", "--settings", str(tmp_path / "long.toml"))
    while ranks[0].is_alive() and not (tmp_path / "run" / "checkpoints").exists():
        time.sleep(0.05)
    os.kill(ranks[victim].pid, 9)
    ranks[1 - victim].join(60)
    assert ranks[1 - victim].exitcode == 1
