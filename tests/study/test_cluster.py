"""Studies on real worker processes, which listen on loopback and each have a cache of their own."""

import contextlib
import json
import os
import platform
import shutil
import signal
import subprocess
import sys
import time
import types
import warnings

import distributed
import psutil
import pytest
import torch

import torchpod as tp
from torchpod.cache import cache_folder
from torchpod.cli import main
from torchpod.study import clients, cluster, solves, tasks
from torchpod.study.definition import read_study

MANY = ("[0.5, 0.75, 1.0]", "{ from = 0.5, to = 1, count = 9 }")


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(scope="module")
def shared_client():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", str(torch.get_num_threads()))  # Dask would give each worker that many
        with clients.local_client(2) as client:
            yield client


@pytest.fixture
def client(shared_client, tmp_path):
    class OwnDisk(distributed.WorkerPlugin):
        def setup(self, worker):
            from torchpod.study import solves

            solves.cache_folder = lambda: tmp_path / f"disk-{worker.name}"

    shared_client.wait_for_workers(2)
    shared_client.register_plugin(OwnDisk(), name="disk")
    return shared_client


# It comes first: a heap that earlier tasks have left full of holes needs no new pages either way.
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Dask's setting is glibc's")
def test_a_task_reuses_the_memory_of_its_temporaries_and_leaves_the_worker_as_it_was(client):
    def page_faults():
        import resource

        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(200):
            b"x" * (1_500_000 + before % 2)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    within, after = client.submit(lambda: (tasks.on_worker(page_faults), page_faults())).result()
    assert 10 * within < after


@pytest.mark.parametrize("reduction", ["modes = 6", 'tol = 1e-4\nsnapshots = "standard"'])
def test_two_workers_give_the_serial_model_and_resume_from_their_own_disks(rod, client, cache, reduction):
    path = rod(MANY, ("modes = 6", reduction))
    spread = tp.run_study(path, client=client)
    assert not cache.exists() and len(list(path.parent.glob("disk-*/solves/*"))) == 10
    serial = tp.run_study(path)
    assert spread.rom.dimension == serial.rom.dimension
    states = [result.rom.solve([0, 0.25, 0.5], {"k": 0.6}).states for result in (spread, serial)]
    torch.testing.assert_close(*states, rtol=0, atol=1e-6)
    assert spread.summary["validation"][0]["H1"] == pytest.approx(
        serial.summary["validation"][0]["H1"], rel=1e-2
    )
    assert tp.run_study(path, client=client).summary["runs"] == {"solved": 0, "cached": 10, "read": 0}
    wait_until(lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))


def test_an_idle_worker_does_not_take_over_runs_that_another_has_cached(rod, client, tmp_path, monkeypatch):
    monkeypatch.setattr(solves, "cache_folder", lambda: tmp_path / "disk-0")
    path = rod(("[0.5, 0.75, 1.0]", "{ from = 0.5, to = 1, count = 25 }"))
    tp.run_study(path)
    assert tp.run_study(path, client=client).summary["runs"]["cached"] == 26


def test_no_run_reaches_the_client(rod, client, monkeypatch):
    received, result = [], distributed.Future.result
    monkeypatch.setattr(distributed.Future, "result", lambda f: received.append(result(f)) or received[-1])
    tp.run_study(rod(MANY), client=client)
    assert {type(item).__name__ for item in received} == {"Receipt", "Gathered", "tuple"}
    assert {type(part).__name__ for item in received if type(item) is tuple for part in item} == {
        "Receipt",
        "Check",
    }
    (gathered,) = (item for item in received if type(item).__name__ == "Gathered" and item.pods)
    assert gathered.pods[0].count == 99 and gathered.pods[0].held < 25


def test_a_failing_value_is_named_and_the_workers_keep_the_other_runs(rod, client):
    with pytest.raises(tp.SolverError, match=r"(?s)1 of 3 training runs failed.*'k': 50.0"):
        tp.run_study(rod(("0.75", "50")), client=client)
    assert tp.run_study(rod(), client=client).summary["runs"]["cached"] == 2


def test_snapshot_files_reduce_on_the_workers(client, heat):
    spread, serial = (tp.run_study(heat(), client=given).summary for given in (client, None))
    assert spread["validation"][1]["H1"] == pytest.approx(serial["validation"][1]["H1"], rel=1e-2)


@pytest.mark.long
def test_a_search_factors_on_the_workers_and_resumes_from_their_disks(rod, client, tmp_path, monkeypatch):
    fom, t = read_study(rod()).fom, torch.linspace(0, 0.5, 6)
    with monkeypatch.context() as patch, distributed.get_task_stream(client) as stream:
        patch.delattr("torchpod.solvers.sparse.Solver.__call__")  # in this process alone
        rom = tp.greedy(fom, t, {"k": (0.1, 1.5)}, tol=1e-2, client=client)
    assert len({task["worker"] for task in stream.data if task["key"].startswith("split-shuffle")}) == 2
    assert tp.validate(fom, rom, [fom.solve(t, {"k": 0.3})]).errors.max() < 1e-2
    entries = {file: file.stat().st_mtime_ns for file in tmp_path.glob("disk-*/solves/*")}
    assert len(entries) == len(rom.provenance["runs"])
    tp.greedy(fom, t, {"k": (0.1, 1.5)}, tol=1e-2, client=client)
    assert entries == {file: file.stat().st_mtime_ns for file in tmp_path.glob("disk-*/solves/*")}


@pytest.mark.long
def test_a_model_from_the_workers_knows_that_its_runs_were_orbits(client):
    rom = tp.run_study("brusselator", cells=4, client=client).rom
    with pytest.warns(UserWarning, match="periodic orbits alone"):
        rom.solve([0, 1])


def test_the_command_joins_a_running_scheduler(rod, client, tmp_path, capsys):
    words = ["run", str(rod()), "--scheduler", client.scheduler.address, "--logdir", str(tmp_path), "--json"]
    assert main(words) == 0
    assert json.loads(capsys.readouterr().out)["runs"]["solved"] == len(
        list(tmp_path.glob("disk-*/solves/*"))
    )


def test_a_local_cluster_listens_on_loopback_and_shares_out_the_threads(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    addresses = {c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN}
    assert addresses == {"127.0.0.1"}
    threads = client.run(lambda: __import__("torch").get_num_threads())
    assert list(threads.values()) == [max(1, torch.get_num_threads() // 2)] * 2


def test_a_worker_of_several_threads_gives_each_task_one(monkeypatch):
    worker = types.SimpleNamespace(nanny=None, state=types.SimpleNamespace(nthreads=2))
    monkeypatch.setattr(tasks, "get_worker", lambda: worker)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert (tasks.on_worker(torch.get_num_threads), torch.get_num_threads()) == (1, 2)
    finally:
        torch.set_num_threads(before)


def test_a_dead_worker_costs_only_the_runs_that_it_held(rod, client, tmp_path, monkeypatch):
    """It dies with its disk, when all runs are solved and none is compressed yet."""
    store, survivors = cluster.Cluster.store, {}

    def after_a_death(work, runs):
        wait_until(lambda: all(future.done() for future in work._runs.values()))
        disk = max(tmp_path.glob("disk-*"), key=lambda folder: len(list(folder.glob("solves/*"))))
        workers = dict(client.run(lambda dask_worker: (f"disk-{dask_worker.name}", os.getpid())).values())
        os.kill(workers[disk.name], signal.SIGKILL)
        shutil.rmtree(disk)
        survivors.update({file: file.stat().st_mtime_ns for file in tmp_path.glob("disk-*/solves/*")})
        return store(work, runs)

    monkeypatch.setattr(cluster.Cluster, "store", after_a_death)
    spread, serial = (tp.run_study(rod(MANY), client=given).summary for given in (client, None))
    assert spread["validation"][0]["H1"] == pytest.approx(serial["validation"][0]["H1"], rel=1e-2)
    entries = [file.name for file in tmp_path.glob("disk-*/solves/*.npz")]
    assert len(survivors) + 1 < len(entries) == len(set(entries))
    assert all(file.stat().st_mtime_ns == stamp for file, stamp in survivors.items())


def test_a_run_that_dask_blames_for_a_death_is_tried_again_alone(rod, client, monkeypatch):
    start, tries = cluster.Cluster._start, []

    def verdict():
        worker = types.SimpleNamespace(address="a worker")
        raise distributed.KilledWorker("attempt", worker, 3)

    def blamed(work, case, holders):
        tries.append(case.mu["k"])
        return work._submit(verdict) if tries[-1] == 0.6 or tries == [0.5] else start(work, case, holders)

    monkeypatch.setattr(cluster.Cluster, "_start", blamed)
    (failure,) = tp.run_study(rod(), client=client).summary["failures"]
    assert failure.startswith("The run for mu = {'k': 0.6} killed every worker")
    assert tries == [0.5, 0.75, 1.0, 0.5, 0.6, 0.6]


@pytest.mark.long
def test_a_value_that_kills_its_workers_is_named_and_the_other_runs_are_kept(rod, client):
    class Fatal(distributed.WorkerPlugin):
        def setup(self, worker):
            from torchpod.study.solves import Solver

            self.run = run = Solver.run
            Solver.run = lambda solver, case, *rest: (
                os._exit(9) if case.mu["k"] == 0.75 else run(solver, case)
            )

        def teardown(self, worker):
            from torchpod.study.solves import Solver

            Solver.run = self.run

    scheduler = client.cluster.scheduler
    allowed, scheduler.allowed_failures = scheduler.allowed_failures, 1  # each new worker takes seconds
    client.register_plugin(Fatal(), name="fatal")
    try:
        with pytest.raises(
            tp.SolverError, match=r"(?s)1 of 3 .* keeps the 2 .*'k': 0.75} killed every worker"
        ):
            tp.run_study(rod(), client=client)
    finally:
        scheduler.allowed_failures = allowed
        client.wait_for_workers(2)
        client.unregister_worker_plugin("fatal")
    assert tp.run_study(rod(), client=client).summary["runs"] == {"solved": 2, "cached": 2, "read": 0}


def test_a_study_says_that_it_waits_for_workers_and_goes_on_when_they_come(heat, monkeypatch):
    """As under a batch system. Files cannot be sent to a cluster that is still empty."""
    monkeypatch.setattr(cluster, "_PATIENCE", 0.05)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(0, threads_per_worker=2, processes=False, protocol="tcp", **local) as empty,
        distributed.Client(empty, set_as_default=False) as client,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("always", "The cluster has no running worker")
        warnings.showwarning = lambda message, *rest: "no running worker" in str(message) and empty.scale(1)
        spread = tp.run_study(heat(), client=client).summary
    serial = tp.run_study(heat()).summary
    assert spread["validation"][1]["H1"] == pytest.approx(serial["validation"][1]["H1"], rel=1e-2)


def test_a_cluster_with_another_version_is_refused(rod, client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "99")
    with pytest.raises(ValueError, match="worker tcp.* has no torchpod 99"):
        tp.run_study(rod(), client=client)


@pytest.mark.long
def test_a_killed_study_takes_its_workers_with_it_and_resumes(rod, cache, tmp_path):
    path = rod(("[0.5, 0.75, 1.0]", "{ from = 0.5, to = 1, count = 60 }"))
    (cache_folder() / "compiled").mkdir(parents=True, exist_ok=True)
    cache.mkdir(parents=True)
    (cache.parent / "compiled").symlink_to(cache_folder() / "compiled")
    command = [sys.executable, "-m", "torchpod", "run", path, "--workers", "1", "--logdir", tmp_path]
    environment = os.environ | {"TORCHPOD_CACHE": str(solves.cache_folder())}
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as study:
        try:
            wait_until(lambda: len(list(cache.glob("[!.]*.npz"))) >= 3 or study.poll() is not None)
            children = psutil.Process(study.pid).children(recursive=True)
        finally:
            study.kill()
    wait_until(lambda: not any(map(is_alive, children)))
    finished = len(list(cache.glob("[!.]*.npz")))
    assert children and 3 <= finished < 61
    assert tp.run_study(path).summary["runs"] == {"solved": 61 - finished, "cached": finished, "read": 0}


def test_an_interrupt_while_the_workers_start_ends_in_one_line(rod, tmp_path):
    command = [sys.executable, "-m", "torchpod", "run", rod(), "--workers", "1", "--logdir", tmp_path]
    group = {"start_new_session": True, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **group) as study:
        # The first child is multiprocessing's resource tracker.
        wait_until(lambda: len(psutil.Process(study.pid).children()) >= 2 or study.poll() is not None)
        time.sleep(0.1)
        os.killpg(study.pid, signal.SIGINT)
        printed = study.communicate()[1]
    assert (study.returncode, printed.strip()) == (130, "torchpod: error: interrupted")


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_without_dask_the_message_says_how_to_get_it(rod, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["run", str(rod()), "--workers", "2", "--logdir", str(tmp_path)]) == 2
    assert "pip install distributed" in capsys.readouterr().err
