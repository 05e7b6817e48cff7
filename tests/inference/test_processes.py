import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import pyro_daoden as dd

SCRIPT = Path(__file__).with_name("two_processes.py")
ALONE = runpy.run_path(str(SCRIPT))

pytestmark = pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        "--local-addr=127.0.0.1",
    ]
    settings = {
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "PYTHONPATH": os.pathsep.join(
            [str(SCRIPT.parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
        ),
    }
    command = [sys.executable, "-m", "torch.distributed.run", *launch, SCRIPT, folder]
    subprocess.run(command, env=os.environ | settings, check=True, timeout=300)
    return folder


@pytest.fixture
def ranks(folder):
    return [torch.load(folder / f"rank{rank}.pt", weights_only=True) for rank in range(2)]


def test_two_processes_give_the_gradient_of_one(ranks):
    expected = ALONE["gradients"]()
    for found in ranks:
        assert found["size"] == 2
        torch.testing.assert_close(found["gradients"], expected, atol=1e-9, rtol=1e-7)


def test_processes_that_hold_different_data_are_all_refused(ranks):
    assert all("The processes [1] hold other data" in found["shards"] for found in ranks)


def test_a_fit_script_gives_the_same_fit_under_torchrun(ranks, folder, tmp_path):
    torch.testing.assert_close(ranks[0]["fits"], ranks[1]["fits"], atol=0, rtol=0)
    torch.testing.assert_close(ranks[0]["fits"], ALONE["fitted"](tmp_path, 0), atol=1e-5, rtol=1e-5)
    assert dd.load(folder / "fit.pt").refined and not list(folder.glob(".*"))


def test_refinement_and_the_enks_share_their_sequences(ranks):
    expected, counts = ALONE["shared"]()
    for found in ranks:
        torch.testing.assert_close(found["shared"][0], expected, atol=1e-5, rtol=1e-5)
        assert found["shared"][1] == pytest.approx([count / 2 for count in counts], rel=0.25)


def test_an_error_in_one_processs_share_is_raised_in_all(ranks):
    assert [found["error"] for found in ranks] == ["in process 1"] * 2


def test_a_process_can_decline_the_group(ranks):
    torch.testing.assert_close(ranks[0]["alone"], ALONE["declining"]())


def test_every_process_learns_of_a_wrong_checkpoint(ranks):
    assert all("belongs to another run" in found["refusal"] for found in ranks)


@pytest.mark.skipif(
    sys.platform != "linux" or os.sched_getscheduler(0) != 0, reason="needs Linux's default policy"
)
def test_only_the_transport_threads_change_their_scheduling(ranks):
    assert all(found["policies"] == (os.SCHED_OTHER, {os.SCHED_OTHER, os.SCHED_BATCH}) for found in ranks)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_no_thread_outlives_the_group_to_abort_the_exit(ranks):
    assert all(before > 0 == after for before, after in (found["threads"] for found in ranks))
