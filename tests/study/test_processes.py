"""Real processes: Dask workers on loopback, and drivers that share a ledger or are killed."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import cloudpickle
import pytest
from distributed import Client, LocalCluster
from study import cheap
from study.cheap import KRIGING, SOURCE, assert_same, nearest

from jgp.study import load, run

DRIVER = """
import os, sys, time
from study.cheap import SOURCE, nearest
from jgp.study import run

def logged(x, y, x_test):
    with open("calls", "a") as calls:
        print(y[0], file=calls)
    while os.path.exists("hold") and len(open("calls").readlines()) > int(open("hold").read()):
        time.sleep(0.02)
    return nearest(x, y, x_test)

run(SOURCE, {"nearest": logged}, int(sys.argv[1]), ledger="rows", threads=1)
"""


@pytest.fixture
def start_driver(tmp_path):
    environment, drivers = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}, []

    def start(repeats):
        command = [sys.executable, "-c", DRIVER, str(repeats)]
        drivers.append(subprocess.Popen(command, cwd=tmp_path, env=environment))
        return drivers[-1]

    yield start
    for driver in drivers:
        driver.kill()
        driver.wait()


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_killed_driver_resumes_and_recomputes_no_finished_replicate(tmp_path, start_driver):
    (tmp_path / "hold").write_text("4")
    driver = start_driver(9)
    wait_until(lambda: len(lines(tmp_path / "calls")) == 5)
    wait_until(lambda: sum('"repeat": ' in line for line in lines(tmp_path / "rows")) == 4)
    driver.send_signal(signal.SIGKILL)
    assert driver.wait() == -signal.SIGKILL
    (tmp_path / "hold").unlink()
    assert start_driver(9).wait(300) == 0
    calls = lines(tmp_path / "calls")
    assert len(calls) == 10
    assert not set(calls[:4]) & set(calls[4:])
    assert_same(load(tmp_path / "rows"), run(SOURCE, nearest, 9))


def test_two_drivers_share_a_ledger(tmp_path, start_driver):
    (tmp_path / "hold").write_text("0")
    drivers = [start_driver(100), start_driver(100)]
    wait_until(lambda: len(lines(tmp_path / "calls")) == 2)  # so that they write at the same time
    (tmp_path / "hold").write_text("1000")
    assert [driver.wait(300) for driver in drivers] == [0, 0]
    records = [json.loads(line) for line in lines(tmp_path / "rows")]
    assert len(records) == 4 + 100
    assert_same(load(tmp_path / "rows"), run(SOURCE, nearest, 100))


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cloudpickle.register_pickle_by_value(cheap)  # as a script's functions travel
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "allowed_failures": 1},
            local_directory=str(tmp_path_factory.mktemp("dask")),
            silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
    cloudpickle.unregister_pickle_by_value(cheap)


def test_two_workers_give_the_local_result_with_one_compilation_each(client):
    def compilations():
        from jgp.study import step

        return len(step._compiled)

    methods = [KRIGING, nearest]
    assert_same(run(SOURCE, methods, 12, client=client), run(SOURCE, methods, 12), 1e-9)
    assert max(client.run(compilations).values()) == 1


def test_a_killed_worker_loses_nothing(client, tmp_path):
    calls, driver = tmp_path / "calls", os.getpid()

    def fatal_once(x, y, x_test):
        with calls.open("a") as file:
            print(os.getpid(), file=file)
        if len(calls.read_text().split()) > 4 and os.getpid() != driver:
            try:
                (tmp_path / "killed").mkdir()
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        return nearest(x, y, x_test)

    results = run(SOURCE, {"nearest": fatal_once}, 12, client=client, ledger=tmp_path / "rows")
    assert (tmp_path / "killed").exists()
    assert_same(results, run(SOURCE, nearest, 12))


def test_a_replicate_that_kills_every_worker_is_a_failed_row(client):
    def fatal(x, y, x_test):
        os.kill(os.getpid(), signal.SIGKILL)

    with pytest.warns(UserWarning, match="KilledWorker"):
        assert len(run(SOURCE, fatal, 1, client=client).failures) == 1
