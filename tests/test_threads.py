import os

import pytest
import torch

from gpu_traj.threads import cpu_limit, sharing_cores, thread_count


def test_torch_gets_one_thread_while_the_kernel_keeps_the_rest_and_an_error_gives_them_back(threads):
    threads(3)
    with pytest.raises(KeyError), sharing_cores():
        with sharing_cores():
            assert (torch.get_num_threads(), thread_count()) == (1, min(3, cpu_limit()))
        assert (torch.get_num_threads(), thread_count()) == (1, min(3, cpu_limit()))
        raise KeyError
    assert torch.get_num_threads() == 3
    threads(1)
    assert thread_count() == 1


@pytest.mark.parametrize(
    ("membership", "files", "slurm", "limit"),
    [
        ("0::/", {"cpu.max": "max 100000"}, "", 64),
        ("0::/", {"cpu.max": "250000 100000"}, "", 3),
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, "", 4),
        ("3:cpu,cpuacct:/hidden", {"cpu,cpuacct/cpu.cfs_quota_us": "5", "cpu,cpuacct/cpu.cfs_period_us": "10"}, "", 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "6", 6),
    ],
)
def test_a_container_s_or_slurm_s_limit_is_found(tmp_path, monkeypatch, membership, files, slurm, limit):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    contents = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_limit(tmp_path) == limit
