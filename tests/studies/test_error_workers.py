"""Error seeds on executors, with workers that die, and with Ctrl-C."""

import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import xcoupling as xcp
from support.study_rings import definitions, fodo
from xcoupling.studies.seeds import rows

FAST = {"errors": {"Quadrupole": {"rot_s_rad": 1e-3}}, "seeds": 5000}
TRACKED = {"errors": {"Quadrupole": {"rot_s_rad": 1e-3, "shift_y": 1e-4, "k1_rel": 1e-3}}, "seeds": 100}
CORRECTED = TRACKED | {"seeds": 6, "correct": {"knobs": r"ksq\d"}}


def assert_same(options, executor):
    found, expected = (xcp.error_study(fodo(), **options, executor=one, progress=False) for one in (executor, None))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def state(line):
    saved = line.to_dict()
    return definitions(line), repr(saved["elements"]), sorted(saved["_var_manager"])


def test_threads_give_the_same_rows():
    with ThreadPoolExecutor(3) as pool:
        assert_same(CORRECTED, pool)


def test_processes_give_the_same_rows_even_once_the_pool_is_broken():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for options in (FAST, CORRECTED):
            assert_same(options, pool)
        pool.submit(os._exit, 1).exception()
        with pytest.warns(xcp.CouplingWarning, match="the executor lost 6 seeds"):
            assert_same(CORRECTED, pool)


def job_arrivals():
    class Arrivals(WorkerPlugin):
        """Notes each time that a worker comes to hold the job, and each batch that it finishes."""

        def setup(self, worker):
            self.worker = worker

        def transition(self, key, start, finish, **_):
            if finish == "memory":
                self.worker.log_event("job" if "xcoupling-job" in key else "batch", os.getpid())

    return Arrivals()


@pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")
def test_dask_sends_the_line_once_a_worker_and_a_killed_worker_loses_no_row():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    with LocalCluster(**options, dashboard_address=None, silence_logs=50) as cluster, Client(cluster) as client:
        client.register_plugin(job_arrivals())
        killed = []

        def kill_the_first_holder():
            for _ in range(6000):
                if len(client.get_events("batch")) >= 5:
                    killed.append(client.get_events("job")[0][1])
                    return os.kill(killed[0], signal.SIGTERM)
                time.sleep(0.01)

        (killer := threading.Thread(target=kill_the_first_holder)).start()
        assert_same(TRACKED, client.get_executor())
        killer.join()
        holders = [pid for _, pid in client.get_events("job")]
        assert killed and len(holders) == len(set(holders)) >= 2
        assert_same(FAST, client)


@pytest.mark.parametrize("threads", [0, 1])
def test_ctrl_c_keeps_the_finished_rows_and_the_line(monkeypatch, threads):
    line, row, calls = fodo(), rows.RealRows._optics, []
    line.build_tracker()
    before, whole = state(line), xcp.error_study(line, **TRACKED | {"seeds": 8})

    def interrupted(self):
        calls.append(1)
        if len(calls) == 6:
            raise KeyboardInterrupt
        time.sleep(0.02)
        return row(self)

    monkeypatch.setattr(rows.RealRows, "_optics", interrupted)
    with ThreadPoolExecutor(1) as pool, pytest.warns(xcp.CouplingWarning, match="the 5 finished seeds of 8"):
        study = xcp.error_study(line, **TRACKED | {"seeds": 8}, executor=pool if threads else None)
    assert study.attrs["interrupted"] and study.equals(whole[:5]) and state(line) == before


@pytest.mark.parametrize("progress", [True, False])
def test_progress_goes_to_standard_error(monkeypatch, capsys, progress):
    monkeypatch.setattr("xcoupling.progress.STUDY_DELAY", 0.0)
    xcp.error_study(fodo(), **FAST | {"seeds": 2}, progress=progress)
    output = capsys.readouterr()
    assert output.out == "" and ("error seeds" in output.err) == progress
