"""Spawned processes, interrupts, and a Dask cluster that loses a worker."""

import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import pandas as pd
import psutil
import pytest
from cases import ROOT, world

import bayespatial as bsp

PREAMBLE = f"""
import sys
sys.path.insert(0, {str(ROOT / "tests")!r})
import bayespatial as bsp
from cases import world
"""


@pytest.mark.long
@pytest.mark.versions
def test_sampling_works_in_a_spawned_process(tmp_path):
    program = f"""{PREAMBLE}
import multiprocessing

def sample(model):
    return model.sample(seed=1)

if __name__ == "__main__":
    data, W, _ = world()
    model = bsp.Model("y ~ x + s(z)", data, lag=W)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        there = pool.apply_async(sample, [model])
        there.wait()  # the pool's thread pickles the model, whose caches a fit here would change
        here = sample(model)
        assert there.get().summary().equals(here.summary())
        assert pool.apply(sample, [model]).impacts().equals(here.impacts())
"""
    (tmp_path / "program.py").write_text(program)
    subprocess.run([sys.executable, tmp_path / "program.py"], check=True)


@pytest.mark.long
@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    ("work", "workers"),
    [
        ("model.estimate('control_function', bootstrap=10**5, n_jobs=2)", 2),
        ("model.sample(10**6)", 0),
        pytest.param("model.sample(10**6, method='nuts')", 0, marks=pytest.mark.slow),
    ],
)
def test_an_interrupt_leaves_no_file_and_no_process(tmp_path, work, workers):
    program = f"""{PREAMBLE}
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
data, W, _ = world()
model = bsp.Model("y ~ x + s(z)", data, lag=W)
{work.replace("10**5", "4").replace("10**6", "4")}
print("started", flush=True)
{work}.save("fit.nc")
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen([sys.executable, "-c", program], cwd=tmp_path, **pipes) as process:
        assert "started\n" in process.stdout
        time.sleep(0.5)
        children = process.children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
    assert len(children) >= workers
    alive = psutil.wait_procs(children, timeout=5)[1]
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []
    assert list(tmp_path.iterdir()) == []


@pytest.mark.long
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_result():
    from distributed import Client, LocalCluster

    data, W, _ = world(150)
    model = bsp.Model("y ~ x + z", data, lag=W)
    options = {"bootstrap": 400, "seed": 1}
    expected = model.estimate("control_function", n_jobs=1, **options).summary()
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        pids, killed, done = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not killed and not done.wait(0.005):
                for address, worker in list(cluster.scheduler.workers.items()):
                    if worker.processing and worker.has_what and not killed:
                        psutil.Process(pids[address]).kill()
                        killed.append(address)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        try:
            with joblib.parallel_config(backend="dask"):
                found = model.estimate("control_function", n_jobs=-1, **options).summary()
        finally:
            done.set()
            killer.join()
    assert killed
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
