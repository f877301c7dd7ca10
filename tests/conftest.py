import gc
import os
import shutil

import pytest
import torch
from hypothesis import settings
from support import SHORT, TINY

import gpu_traj
from gpu_traj import executing

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

if os.environ.get("PYTEST_XDIST_WORKER"):
    torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    gc.freeze()  # all is imported by now, and the collector need not walk it in every test
    for item in items:
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a GPU"))


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(executing, "write_report", lambda run: {})


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """A finished run on one thread, to be read and not changed."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    run = gpu_traj.run(SHORT, tmp_path_factory.mktemp("runs") / "tiny", settings=[TINY], device="cpu")
    torch.set_num_threads(before)
    return run


@pytest.fixture
def tiny_copy(tiny_run, tmp_path):
    return shutil.copytree(tiny_run.folder, tmp_path / "copy")
