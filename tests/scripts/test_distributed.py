"""`train_closure.py` in two CPU processes, which meet on the loopback address."""

import os
import socket
import subprocess
import sys

import pytest
import torch


def torchrun(*command):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    options = f"--nproc-per-node 2 --master-addr 127.0.0.1 --local-addr 127.0.0.1 --master-port {port}"
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *options.split(), *map(str, command)],
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.long
def test_two_processes_give_the_gradients_of_one(train, script, tmp_path):
    """Adam's moments are running means of the gradients and their squares, so they show a wrong scale too."""
    train("train_closure", "--cells 2 --epochs 1", "one")
    printed = torchrun(
        script("train_closure").__file__, "--cells=2", "--epochs=1", "--logdir", tmp_path / "two"
    )
    one, two = (torch.load(tmp_path / name / "checkpoint.pt") for name in ("one", "two"))
    assert len(one["optimiser"]["state"]) == 6
    for index, moments in one["optimiser"]["state"].items():
        for name in ("exp_avg", "exp_avg_sq"):
            assert (two["optimiser"]["state"][index][name] - moments[name]).norm() < 1e-10 * moments[
                name
            ].norm()
    torch.testing.assert_close(two["network"], one["network"], rtol=0, atol=1e-10)
    assert printed.count("with the closure") == len(list((tmp_path / "two").glob("events.*"))) == 1
