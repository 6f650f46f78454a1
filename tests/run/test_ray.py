"""Real Ray, always on loopback."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import jaxport as jp
from jaxport.run import cluster, workers
from tests.run.sweeps import (
    EVERY_AXIS,
    RETURNS,
    Script,
    assert_same_optima,
    assert_same_tables,
    run,
    wait_until,
)

# The test clusters fork only to start other programs.
pytestmark = pytest.mark.filterwarnings("ignore:os.fork:RuntimeWarning")


def survivors(processes):
    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if alive(process)]


@contextlib.contextmanager
def meanwhile(action):
    """Run `action` in a thread during the block, and raise what it raises."""
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(action)
        yield future
        future.result()


@contextlib.contextmanager
def nodes(*resources):
    """A cluster whose head has nothing to offer, with a further node for each of `resources`."""
    with cluster.loopback_only():
        from ray.cluster_utils import Cluster

        quick = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500}  # to notice a lost node
        head = {"num_cpus": 0, "include_dashboard": False, "_system_config": quick}
        made = Cluster(initialize_head=True, head_node_args=head, shutdown_at_exit=False)
        try:
            for each in resources:
                made.add_node(**each)
            yield made
        finally:
            made.shutdown()


class TestLocalRay:
    def test_two_workers_agree_with_one_process_on_every_axis(self, tmp_path):
        axes = EVERY_AXIS
        run(**axes, cardinality=2, out=tmp_path)
        result = run(**axes, workers=2, device="cpu", out=tmp_path, verify=2)
        assert result.info.cells_reused == 30
        assert_same_optima(result, run(**axes))
        assert list(result.checks["outcome"]) == ["agreed"] * 2

    def test_it_is_private_and_leaves_nothing_behind(self, scripted, small_shards, monkeypatch):
        import ray  # noqa: F401 - as a caller may have, before any of our settings were made

        monkeypatch.setenv("RAY_AUTH_MODE", "disabled")
        script = scripted(waits_on=(0,), meet=2)
        run_before = set(psutil.Process().children(recursive=True))
        environment, handler = dict(os.environ), signal.getsignal(signal.SIGTERM)

        def inspect():
            try:
                wait_until((script.folder / "waiting-0").exists)
                started = set(psutil.Process().children(recursive=True)) - run_before
                sockets = []
                for process in [psutil.Process(), *started]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        sockets += process.net_connections("inet")
                address = sys.modules["ray"].get_runtime_context().gcs_address
                program = (
                    f"from ray._raylet import GcsClient; GcsClient({address!r}).internal_kv_get(b'a', None)"
                )
                wrong = os.environ | {"RAY_AUTH_TOKEN": "another"}
                stranger = subprocess.run([sys.executable, "-c", program], env=wrong, capture_output=True)
                return started, sockets, stranger, Path(os.environ["RAY_TMPDIR"])
            finally:
                (script.folder / "go").touch()

        with meanwhile(inspect) as seen:
            result = run(workers=2)
        started, sockets, stranger, private = seen.result()
        hosts = {end.ip for each in sockets for end in (each.laddr, each.raddr) if end}
        assert hosts and hosts <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
        assert b"AuthenticationError" in stranger.stderr
        assert result.info.devices == ["abacus", "abacus"]
        assert {(platform, home) for _, platform, _, home in script.workers()} == {("cpu", str(Path.home()))}
        wait_until(lambda: not survivors(started))
        assert not private.exists()
        assert {name: os.environ.get(name) for name in environment} == environment
        assert {name for name in os.environ if name.startswith("RAY")} <= set(environment)
        assert signal.getsignal(signal.SIGTERM) == handler

    def test_a_killed_driver_takes_its_ray_along_and_one_process_carries_on(
        self, scripted, tmp_path, pytestconfig
    ):
        program = f"""
import pathlib
from jaxport.run import schedule
from jaxport.run import sweep
from tests.run.sweeps import Script, run
schedule.Schedule._size = lambda *_: 4
sweep.Job = Script(pathlib.Path({str(tmp_path)!r}), waits_on=(12,)).job
run(workers=1, out={str(tmp_path / "run")!r})
"""
        driver = subprocess.Popen([sys.executable, "-c", program], cwd=pytestconfig.rootpath)
        try:
            wait_until(lambda: (tmp_path / "waiting-12").exists() or driver.poll() is not None)
            wait_until(lambda: len(jp.load(tmp_path / "run").cells) == 12)
            started = psutil.Process(driver.pid).children(recursive=True)
            private = Path(psutil.Process(driver.pid).children()[0].environ()["RAY_TMPDIR"])
        finally:
            driver.kill()
            driver.wait()
        wait_until(lambda: not survivors(started))
        assert not private.exists()
        script = scripted()
        assert run(out=tmp_path / "run").complete
        assert sorted(Script(tmp_path).solved() + script.solved()) == list(range(24))

    def test_far_more_workers_than_cores_are_refused(self):
        with pytest.raises(jp.InputError, match="cores"):
            run(workers=5 * os.cpu_count())


class TestCluster:
    @pytest.fixture(scope="class")
    @classmethod
    def three_nodes(cls):
        with nodes({"num_cpus": 1}, {"num_cpus": 1}) as made:
            yield made

    def test_a_dead_actor_and_a_lost_node_cost_only_a_retry(self, three_nodes, scripted, small_shards):
        scripted()
        whole = run()
        script = scripted(waits_on=(0, 8), meet=2)

        def sabotage():
            wait_until(lambda: len(list(script.folder.glob("waiting-*"))) == 2)
            first, second = (int((script.folder / f"pid-{cell}").read_text()) for cell in (0, 8))
            raylet = psutil.Process(second).ppid()
            [node] = [
                n for n in three_nodes.worker_nodes if n.all_processes["raylet"][0].process.pid == raylet
            ]
            os.kill(first, signal.SIGKILL)
            three_nodes.remove_node(node, allow_graceful=False)

        with meanwhile(sabotage):
            result = run(address=three_nodes.address)
        three_nodes.add_node(num_cpus=1)
        assert_same_tables(result, whole)
        assert script.solved() == list(range(24))

    def test_cells_that_crash_a_worker_or_raise_fail_alone(self, three_nodes, scripted):
        scripted(dies_on=(1,), raises_on=(2,))
        cells = run(address=three_nodes.address, model="nominal", risk_aversion=0.5).cells
        assert list(cells["status"]) == ["optimal", "failed", "failed", "optimal"]
        assert "worker died" in cells["message"][1]
        assert "a scripted fault" in cells["message"][2]

    def test_estimates_resamples_and_the_robust_plan_agree_with_one_process(self, three_nodes):
        market, mandate = jp.estimate(RETURNS), jp.Mandate(max_cash=0)
        axes = {"cardinality": 5, "risk_aversion": 0.8, "model": "robust", "resamples": 3}
        axes["vary"] = {"covariance": ["sample", "ledoit_wolf"]}
        here, there = (
            jp.sweep(market, mandate, **axes, **where) for where in ({}, {"address": three_nodes.address})
        )
        assert set(there.cells["status"]) == {"optimal"}
        assert there.cells["worst_regret"].tolist() == pytest.approx(
            here.cells["worst_regret"].tolist(), rel=1e-4
        )

    def test_varied_settings_reach_the_workers_and_extend(
        self, three_nodes, scripted, small_shards, tmp_path
    ):
        scripted()
        vary = {"transaction_cost": [0, 0.01], "max_gross": [1, 2]}
        run(vary=vary | {"max_gross": 2}, out=tmp_path / "run")
        result = run(vary=vary, address=three_nodes.address, out=tmp_path / "run")
        assert result.ok and result.info.cells_reused == len(result.cells) // 2
        assert_same_tables(result, run(vary=vary))

    def test_workers_of_another_version_are_refused(self, three_nodes, monkeypatch):
        monkeypatch.setattr(jp, "__version__", "0.0.1")
        with pytest.raises(jp.InputError, match=r"driver has jaxport 0\.0\.1.*same version"):
            run(address=three_nodes.address)

    def test_workers_with_other_code_of_the_same_version_are_refused(
        self, three_nodes, monkeypatch, tmp_path
    ):
        changed = shutil.copytree(
            Path(jp.__file__).parent, tmp_path / "jaxport", ignore=shutil.ignore_patterns("*.pyc")
        )
        (changed / "errors.py").write_text((changed / "errors.py").read_text() + "# changed")
        monkeypatch.setattr(jp, "__file__", str(changed / "__init__.py"))
        with pytest.raises(jp.InputError, match="same version"):
            run(address=three_nodes.address)

    def test_a_long_cell_is_stored_while_its_worker_goes_on(self, three_nodes, scripted, tmp_path):
        script = scripted(waits_on=(0,), saves_first=True)
        statuses = []

        def let_it_go_on():
            wait_until(lambda: any(tmp_path.glob("run/shards/*.parquet")))
            statuses.extend(jp.load(tmp_path / "run").cells["status"])
            (script.folder / "go").touch()

        threading.Thread(target=let_it_go_on, daemon=True).start()
        one = {"cardinality": 2, "risk_aversion": 0.5, "model": "nominal"}
        assert (
            run(address=three_nodes.address, out=tmp_path / "run", **one).cells["status"].item() == "optimal"
        )
        assert statuses == ["limit"]

    def test_a_request_that_no_node_can_meet_is_an_error(self, three_nodes, monkeypatch):
        monkeypatch.setattr(workers, "NO_ROOM_SECONDS", 0)
        with pytest.raises(jp.InputError, match="No node of this Ray has a GPU"):
            run(address=three_nodes.address, device="gpu")

    def test_a_wrong_token_is_explained(self, three_nodes):
        with cluster.loopback_only(), pytest.raises(jp.InputError, match="RAY_AUTH_TOKEN"):
            run(address=three_nodes.address)

    def test_the_callers_own_ray_is_used_and_left_running(self, three_nodes, scripted, monkeypatch):
        import ray

        scripted()
        ray.init(address=three_nodes.address)
        try:
            puts, put = [], ray.put
            monkeypatch.setattr(ray, "put", lambda value: puts.append(value) or put(value))
            result = run(address="auto", workers=3)
            assert "room for 2 of the 3 workers" in result.info.notices[-1]
            assert len(puts) == 1
            with pytest.raises(jp.InputError, match="room for 2"):
                run(workers=3)
            wait_until(lambda: ray.available_resources().get("CPU") == 2)
        finally:
            ray.shutdown()


class TestDeclaredGpus:
    @pytest.fixture(scope="class")
    @classmethod
    def empty(cls):
        with nodes() as made:
            yield made

    @pytest.fixture
    def two_gpus(self, empty):
        if not empty.worker_nodes:
            empty.add_node(num_cpus=1, num_gpus=2)
        return empty.address

    def test_a_cluster_that_is_scaling_up_from_nothing_is_waited_for(self, empty, scripted, monkeypatch):
        from ray._raylet import GcsClient
        from ray.core.generated.autoscaler_pb2 import AutoscalingState, PendingInstanceRequest

        # Stand in for an autoscaler. The cluster's own monitor would report over it.
        empty.head_node.kill_monitor()
        launch = PendingInstanceRequest(ray_node_type_name="gpu", count=1)
        state = AutoscalingState(autoscaler_state_version=10**9, pending_instance_requests=[launch])
        GcsClient(empty.address).report_autoscaling_state(state.SerializeToString())
        asked, ask = threading.Event(), workers._machines_starting
        monkeypatch.setattr(workers, "_machines_starting", lambda: asked.set() or ask())
        monkeypatch.setattr(workers, "NO_ROOM_SECONDS", 0)
        scripted()
        with meanwhile(lambda: asked.wait(180) and empty.add_node(num_cpus=1, num_gpus=2)):
            assert run(address=empty.address, device="gpu").complete

    def test_each_gpu_gets_one_worker(self, two_gpus, scripted, small_shards, tmp_path):
        script = scripted(meet=2)
        run(address=two_gpus, out=tmp_path / "run")
        assert sorted(worker[:3] for worker in script.workers()) == [["0", "", ""], ["1", "", ""]]
        solvers = json.loads((tmp_path / "run" / "manifest.json").read_text())["workers"]
        assert sorted(each["worker"][-5:] for each in solvers) == ["GPU 0", "GPU 1"]

    def test_a_gpu_worker_gets_its_share_of_the_blas_threads(self, scripted):
        script = scripted()
        with nodes({"num_cpus": 3, "num_gpus": 1}) as made:
            run(address=made.address)
        assert [file.read_text() for file in script.folder.glob("threads-*")] == ["3"]

    def test_workers_share_gpus_by_fraction(self, two_gpus, scripted, small_shards):
        script = scripted(meet=4)
        run(address=two_gpus, gpus_per_worker=0.5)
        shares = sorted((gpu, float(memory)) for gpu, _, memory, _ in script.workers())
        assert shares == [("0", 0.375), ("0", 0.375), ("1", 0.375), ("1", 0.375)]

    def test_a_gpu_worker_is_replaced_after_an_error(self, two_gpus, scripted):
        script = scripted(raises_on=(0,))
        cells = run(address=two_gpus, cardinality=1, risk_aversion=0.5, model="nominal").cells
        assert list(cells["status"]) == ["failed"]
        assert len(script.workers()) == 2

    def test_a_gpu_that_jax_cannot_use_is_never_passed_off_as_one(self, two_gpus):
        if run().info.devices != ["cpu"]:
            pytest.skip("this machine has a GPU")
        with pytest.raises(jp.InputError, match="no usable GPU"):
            run(address=two_gpus, device="gpu", workers=1)


def test_every_cpu_gets_a_worker_when_jax_cannot_use_the_gpu(scripted, small_shards):
    script = scripted(meet=2, device="cpu")
    with nodes({"num_cpus": 2, "num_gpus": 1}) as made:
        result = run(address=made.address)
    assert len(result.info.devices) == 2
    assert {(gpu, platform) for gpu, platform, _, _ in script.workers()} == {("", "cpu")}
    assert workers.UNUSABLE_GPUS in result.info.notices


def test_a_private_ray_is_refused_on_windows(monkeypatch):
    monkeypatch.setattr(cluster, "sys", SimpleNamespace(platform="win32", modules={}))
    with pytest.raises(jp.InputError, match="Windows"):
        run(workers=1)


@pytest.mark.parametrize("listening", [False, True], ids=["closed", "silent"])
def test_an_address_that_does_not_answer_is_an_error(monkeypatch, listening):
    monkeypatch.setattr(cluster, "ANSWER_SECONDS", 0.2)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        with pytest.raises(jp.InputError, match="No Ray cluster answers"):
            run(address=f"127.0.0.1:{port.getsockname()[1]}")


@pytest.mark.parametrize("address", ["local", "127.0.0.1", "127.0.0.1:port", "ray://127.0.0.1"])
def test_what_is_not_a_heads_address_is_refused(address):
    with pytest.raises(jp.InputError, match="host:port"):
        run(address=address)
