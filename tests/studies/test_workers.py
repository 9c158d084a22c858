import os

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import robustopt as ro
from robustopt.studies.workers import Remote


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(
            n_workers=2, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **settings
        ) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.fixture(params=["joblib", "dask"])
def workers(request):
    return 2 if request.param == "joblib" else request.getfixturevalue("cluster")


def study(**options):
    def noisy(sample, seed):
        if sample[0] > 1:
            raise ValueError("too large")
        value = sample.mean() + np.random.default_rng(seed).normal()
        return {"value": value, "process": os.getpid()}

    with pytest.warns(ro.RobustOptWarning, match="too large"):
        return ro.studies.convergence(
            noisy, lambda size, rng: rng.normal(size=size), sizes=[3, 8], runs=15, seed=5, **options
        )


def test_other_processes_give_the_same_rows(workers):
    here, there = study(), study(workers=workers)
    assert os.getpid() not in set(there.pop("process"))
    pd.testing.assert_frame_equal(here.drop(columns="process"), there, check_exact=True)


def test_workers_finish_a_file_begun_without_them(workers, tmp_path):
    file = tmp_path / "study.jsonl"
    whole = study(file=file)
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:11]))
    resumed = study(file=file, workers=workers)
    assert set(resumed["process"][:10].dropna()) == {os.getpid()}
    assert os.getpid() not in set(resumed["process"][10:])
    pd.testing.assert_series_equal(whole["value"], resumed["value"], check_exact=True)
    assert len(file.read_text().splitlines()) == 31
    pd.testing.assert_frame_equal(study(file=file, workers=workers), resumed)


def test_dask_is_fed_more_tasks_than_it_queues(cluster):
    table = ro.studies.rolling(max, np.arange(200), window=2, workers=cluster)
    assert table["value"].tolist() == list(range(1, 200))


def test_a_worker_does_not_reuse_the_numbers_of_cvxpy_variables(monkeypatch):
    sent = cp.Variable()
    remote = Remote(lambda task: cp.Variable().id)
    monkeypatch.setattr(ID_COUNTER, "count", 1)  # as in a new process
    assert remote(0)[1] > sent.id
