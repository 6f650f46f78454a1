"""Long-lived Ray actors that solve shards, and are replaced when they die."""

import contextlib
import importlib.util
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import mode
from typing import Any

from jaxport.errors import InputError
from jaxport.progress import gap_in, is_watched, report
from jaxport.run import cluster
from jaxport.run.attempts import Delivery, Save, reason
from jaxport.run.code_version import code_version
from jaxport.run.job import Job
from jaxport.run.keywords import MOST_WORKERS, Placement
from jaxport.run.schedule import Task

POLL_SECONDS = 1.0
MOST_ASKED = 64  # about their progress. With more workers, finished shards keep the bar moving
RESIZE_SECONDS = 5.0  # between looks at which nodes the cluster has
# How long to go without a single worker: when no node could hold one (an autoscaler looks every 5 s);
# when the nodes are busy or have been lost; and when an autoscaler has been seen to start machines.
NO_ROOM_SECONDS = 20.0
BUSY_SECONDS = 180.0
SCALING_SECONDS = 900.0
FAILED_STARTS = 3  # in a row for each worker wanted, before concluding that none can start
MOST_BLAS_THREADS = 8  # more gain nothing on matrices of this size
GPU_MEMORY = 0.75  # JAX's own share of a card; the rest is left for each process's CUDA context
UNUSABLE_GPUS = (
    "Ray counts a GPU that JAX cannot use, so workers ran on CPUs. Install jaxport with its `cuda` extra "
    "on that node, or choose device 'gpu' to see the reason."
)


@dataclass(frozen=True)
class _Claim:
    """What one worker takes from the cluster."""

    resource: str  # "CPU" or "GPU"
    amount: float

    def fitting(self, resources: dict[str, float]) -> int:
        # A worker never straddles two GPUs.
        return int(resources.get(self.resource, 0)) * int(1 / self.amount + 1e-9)

    def unmet(self) -> str:
        remedy = "Choose device 'cpu', or add" if self.resource == "GPU" else "Add"
        return f"No node of this Ray has a {self.resource} for a worker. {remedy} a node that has."


@contextlib.contextmanager
def ray_workers(job: Job, where: Placement, save: Save, *, most: int) -> Iterator["RayWorkers"]:
    """At most `most` workers, on the Ray that `where` asks for."""
    with cluster.connected(where.address, local_cpus=where.workers):
        workers = RayWorkers(job, where, save, most)
        try:
            yield workers
        finally:
            workers.close()


class RayWorkers:
    """Each worker has one task at a time and is given the next when it answers, so none waits in line."""

    def __init__(self, job: Job, where: Placement, save: Save, most: int) -> None:
        import ray

        self._ray: Any = ray
        self._save = save
        self._where, self._most = where, min(most, MOST_WORKERS)
        self._starting: dict[Any, Any] = {}  # the reference of each call -> its actor
        self._busy: dict[Any, tuple[Any, Task]] = {}
        self._idle: list[Any] = []
        self._asked: dict[Any, Any] = {}  # for each call, the latest question about its progress
        self._said: dict[Any, tuple[str, float]] = {}
        self._last_asked = 0.0
        self._failed_starts = self._most_room = 0
        self._notices: list[str] = []
        self._request = self._choose_request(job.settings.device)
        self._job = ray.put(job)  # the market goes to the object store here, once
        self._actor: Any = ray.remote(_worker_class())
        self._last_had_worker, self._patience = time.monotonic(), NO_ROOM_SECONDS
        self._resize()

    @property
    def size(self) -> int:
        """The workers to share time among: those starting count, unless they may be waiting for a machine."""
        return max(len(self._idle) + len(self._busy), min(self._wanted, self._room), 1)

    @property
    def notices(self) -> list[str]:
        asked = min(self._where.workers or 0, self._most)
        short = f"The cluster had room for {self._most_room} of the {self._where.workers} workers asked for."
        return self._notices + [short] * (self._most_room < asked)

    @property
    def has_idle(self) -> bool:
        return bool(self._idle)

    def submit(self, task: Task) -> None:
        actor = self._idle.pop()
        self._busy[actor.solve.remote(task)] = actor, task

    def collect(self) -> list[Delivery]:
        """The tasks that have ended. Waits a short while for one."""
        if time.monotonic() - self._resized > RESIZE_SECONDS:
            self._resize()
        ready, _ = self._ray.wait([*self._busy, *self._starting], timeout=POLL_SECONDS)
        outcomes = [self._finish(call) for call in ready if call in self._busy]
        for call in ready:
            if call in self._starting:
                self._welcome(call)
        self._check_patience()
        if is_watched() or any(task.saves for _, task in self._busy.values()):
            self._ask_progress()
        return outcomes

    def _ask_progress(self) -> None:
        """Report what the workers last said, and ask again. No answer is waited for."""
        self._asked = {call: question for call, question in self._asked.items() if call in self._busy}
        self._said = {call: answer for call, answer in self._said.items() if call in self._busy}
        if time.monotonic() - self._last_asked >= POLL_SECONDS:
            self._last_asked = time.monotonic()
            # Those that have been busy longest come first.
            for call, (actor, _) in islice(self._busy.items(), MOST_ASKED):
                try:
                    if call in self._asked:
                        self._said[call], unfinished = self._ray.get(self._asked[call], timeout=0)
                        for shard in unfinished:
                            self._save(shard)
                except self._ray.exceptions.GetTimeoutError:
                    continue
                except self._ray.exceptions.RayError:
                    pass
                self._asked[call] = actor.progress.remote()
        stages = [stage for stage, _ in self._said.values()] or ["solving"]
        stage = max(stages, key=gap_in) if any(map(gap_in, stages)) else mode(stages)
        report(
            stage if self._busy else "starting the workers", sum(cells for _, cells in self._said.values())
        )

    def close(self) -> None:
        for actor in [*self._idle, *self._starting.values(), *(actor for actor, _ in self._busy.values())]:
            self._ray.kill(actor)

    def _finish(self, call: Any) -> Delivery:
        actor, task = self._busy.pop(call)
        try:
            answer, unfinished = self._ray.get(call)
            for shard in unfinished:
                self._save(shard)
            # After some CUDA errors, everything else in that process fails too.
            sound = not (isinstance(answer, str) and self._request.resource == "GPU")
        except self._ray.exceptions.RayError as error:
            answer, sound = f"The worker died while solving this cell. {reason(error)}", False
        if sound:
            self._idle.append(actor)
        else:
            self._ray.kill(actor)
            self._resize()
        return task, answer

    def _welcome(self, call: Any) -> None:
        actor = self._starting.pop(call)
        try:
            device, refusal = self._ray.get(call)
        except self._ray.exceptions.RayError as error:
            self._ray.kill(actor)
            self._failed_starts += 1
            if self._failed_starts >= FAILED_STARTS * max(self._wanted, 1) and not (self._idle or self._busy):
                cause = getattr(error, "cause", None) or error
                raise InputError(f"No Ray worker could start. {reason(cause)}") from error
            self._resize()
            return
        if refusal:
            self._ray.kill(actor)
            raise InputError(refusal)
        self._failed_starts = 0
        self._idle.append(actor)
        if self._request.resource == "GPU" and device == "cpu":
            self._give_up_gpus()

    def _give_up_gpus(self) -> None:
        """Ray counts cards that JAX may be unable to use. Unless one has worked, take every CPU instead."""
        cpu = _Claim("CPU", 1)
        needed = (self._where.address is None and self._where.workers) or 1
        is_first = len(self._idle) == 1 and not self._busy
        if is_first and cpu.fitting(self._ray.cluster_resources()) >= needed:
            self.close()
            self._idle, self._starting, self._request, self._most_room = [], {}, cpu, 0
            self._resize()
        if UNUSABLE_GPUS not in self._notices:
            self._notices.append(UNUSABLE_GPUS)

    def _resize(self) -> None:
        """Start workers for the nodes that have joined and in place of those that have died."""
        self._resized = time.monotonic()
        self._room = self._request.fitting(self._ray.cluster_resources())
        self._most_room = max(self._most_room, self._room)
        # Workers that have no node yet wait for one, and that is what makes an autoscaler start it.
        self._wanted = min(self._where.workers or max(self._room, 1), self._most)
        gpus = self._request.amount if self._request.resource == "GPU" else 0
        for _ in range(self._wanted - len(self._starting) - len(self._busy) - len(self._idle)):
            # Its second thread answers about progress while the first solves.
            claim = self._for_gpu(gpus) if gpus else {"num_cpus": 1, "num_gpus": 0}
            actor = self._actor.options(**claim, max_concurrency=2).remote()
            # Inside a list, the job is not unpickled until the worker has checked its version.
            call = actor.start.remote(code_version(), self._environment(gpus), [self._job])
            self._starting[call] = actor

    def _for_gpu(self, share: float) -> dict[str, Any]:
        """The host factorises for the card, and Ray gives a worker that claims no CPU one BLAS thread."""
        cores = self._ray.cluster_resources().get("CPU", 1) / max(self._room, 1)
        threads = str(min(max(int(cores), 1), MOST_BLAS_THREADS))
        return {"num_cpus": 0, "num_gpus": share, "runtime_env": {"env_vars": {"OMP_NUM_THREADS": threads}}}

    def _environment(self, gpus: float) -> dict[str, str | None]:
        """Settings for a worker to make before it imports JAX. None removes one."""
        settings: dict[str, str | None] = {"JAX_PLATFORMS": "cpu", "PJRT_NPROC": "1"} if not gpus else {}
        if 0 < gpus < 1:
            settings["XLA_CLIENT_MEM_FRACTION"] = f"{GPU_MEMORY * gpus:.4f}"
            settings["XLA_PYTHON_CLIENT_MEM_FRACTION"] = None  # its older name; JAX refuses both together
        if self._where.address is None:
            settings["HOME"] = str(Path.home())  # where the compilation cache is
        return settings

    def _choose_request(self, device: str) -> _Claim:
        workers, share = self._where.workers or 1, self._where.gpus_per_worker
        resources = self._ray.cluster_resources()
        cpu, gpu = _Claim("CPU", 1), _Claim("GPU", share or 1)
        request = gpu if device == "gpu" or share else cpu
        # Ray counts this machine's cards whether or not JAX has the plug-in to use them.
        usable = self._where.address is not None or importlib.util.find_spec("jax_plugins") is not None
        if device == "auto" and not share and usable and gpu.fitting(resources):
            if gpu.fitting(resources) < workers <= cpu.fitting(resources):
                self._notices.append(
                    f"The {workers} workers ran on CPUs, as there are fewer GPUs than that. "
                    "Ask for fewer workers, or set gpus_per_worker to share the GPUs."
                )
            else:
                request = gpu
        room = request.fitting(resources)
        if self._where.address is None and room < workers:  # only a cluster can grow
            if not room:
                raise InputError(request.unmet())
            raise InputError(
                f"{workers} workers were asked for, but this Ray has room for {room}, at {request.amount:g} "
                f"{request.resource} each. Ask for fewer"
                + (", or lower gpus_per_worker to share the GPUs." if request is gpu else ".")
            )
        return request

    def _check_patience(self) -> None:
        now = time.monotonic()
        if self._idle or self._busy:
            self._last_had_worker, self._patience = now, BUSY_SECONDS
        elif _machines_starting():
            self._patience = SCALING_SECONDS
        elif self._room:
            self._patience = max(self._patience, BUSY_SECONDS)
        if now - self._last_had_worker <= self._patience:
            return
        if not self._most_room:
            raise InputError(self._request.unmet())
        raise InputError(
            f"Ray has had no {self._request.resource} free for a worker for {self._patience:.0f} seconds: "
            "its nodes are gone or busy with other jobs. See `ray status`, then run the sweep again."
        )


def _machines_starting() -> bool:
    """Ray's autoscaler does not publish what it could provide, only what it is doing."""
    import ray
    from ray.autoscaler.v2.sdk import get_cluster_status

    try:
        status = get_cluster_status(ray.get_runtime_context().gcs_address)
    except ray.exceptions.RayError:
        return False
    return bool(status.pending_launches or status.pending_nodes)


def _worker_class() -> type:
    # Made inside a function, the class travels as code. It can then report a missing or different jaxport.
    class JaxportWorker:
        latest: Any = None

        def start(self, version: str, environment: dict[str, str | None], job: list[Any]) -> tuple[str, str]:
            """Get ready. Gives the device, or else why this worker cannot be used."""
            import importlib.util
            import socket

            import ray

            for name, value in environment.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value
            try:
                found = importlib.import_module("jaxport.run.code_version").code_version()
            except ImportError:
                found = "older" if importlib.util.find_spec("jaxport") else "missing"
            if found != version:
                return "", (
                    f"The driver has jaxport {version}, but on {socket.gethostname()} it is {found}. "
                    "Install the same version on every node."
                )
            from jaxport.errors import InputError

            self.job, self.unfinished = ray.get(job[0]), list[Any]()
            try:
                device = self.job.device()
            except InputError as error:
                return "", f"On {socket.gethostname()}: {error}"
            gpus = ",".join(map(str, ray.get_gpu_ids()))
            self.name = f"{socket.gethostname()}, pid {os.getpid()}" + (f", given GPU {gpus}" if gpus else "")
            return device, ""

        def solve(self, task: Any) -> Any:
            from jaxport.progress import Progress, reported_to
            from jaxport.run.attempts import attempt

            self.latest = Progress()
            with reported_to(self.latest):
                answer = attempt(self.job, task, self.unfinished.append, packed=True, worker=self.name)
            return answer, self.hand_over()

        def progress(self) -> tuple[tuple[str, float], list[Any]]:
            said = (self.latest.stage, self.latest.in_hand) if self.latest else ("starting", 0.0)
            return said, self.hand_over()

        def hand_over(self) -> list[Any]:
            """The best plans so far. The other thread may be adding to them."""
            return [self.unfinished.pop(0) for _ in range(len(self.unfinished))]

    return JaxportWorker
