"""Long-lived Ray actors that solve shards, and are replaced when they die."""

import contextlib
import importlib.util
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jaxport
from jaxport.errors import InputError
from jaxport.run import cluster
from jaxport.run.job import Answer, Job, Outcome, reason
from jaxport.run.options import Placement
from jaxport.run.schedule import Task

POLL_SECONDS = 1.0
RESIZE_SECONDS = 5.0  # between looks at which nodes the cluster has
# How long to go without a single worker: on a fixed cluster, and on one that can start machines.
PATIENCE_SECONDS = 120.0
AUTOSCALING_PATIENCE_SECONDS = 900.0
FAILED_STARTS = 3  # in a row for each worker wanted, before concluding that none can start
GPU_MEMORY = 0.75  # JAX's own share of a card; the rest is left for each process's CUDA context


@dataclass(frozen=True)
class _Request:
    """What one worker takes from the cluster."""

    resource: str  # "CPU" or "GPU"
    amount: float

    def fitting(self, resources: dict[str, float]) -> int:
        units = resources.get(self.resource, 0)
        return int(min(units, 1e9)) * int(1 / self.amount + 1e-9)  # a worker never straddles two GPUs


@contextlib.contextmanager
def ray_workers(job: Job, where: Placement, *, most: int) -> Iterator["Pool"]:
    """At most `most` workers, on the Ray that `where` asks for."""
    with cluster.connected(where.address, local_cpus=where.workers):
        pool = Pool(job, where, most)
        try:
            yield pool
        finally:
            pool.close()


class Pool:
    """Each worker has one task at a time and is given the next when it answers, so none waits in line."""

    def __init__(self, job: Job, where: Placement, most: int) -> None:
        import ray

        self._ray: Any = ray
        self._where, self._most = where, most
        self._starting: dict[Any, Any] = {}  # the reference of each call -> its actor
        self._busy: dict[Any, tuple[Any, Task]] = {}
        self._idle: list[Any] = []
        self._failed_starts = 0
        self._scalable = _autoscaling_resources()
        self.notices: list[str] = []
        self._request = self._choose_request(job.settings.device)
        self._job = ray.put(job)  # the market goes to the object store here, once
        self._actor = ray.remote(_worker_class())
        self._last_had_worker = time.monotonic()
        self._resize()

    @property
    def size(self) -> int:
        """The workers to share time among: those starting count, unless they may be waiting for a machine."""
        return max(len(self._idle) + len(self._busy), min(self._wanted, self._room), 1)

    @property
    def has_idle(self) -> bool:
        return bool(self._idle)

    def submit(self, task: Task) -> None:
        actor = self._idle.pop()
        self._busy[actor.solve.remote(task)] = actor, task

    def collect(self) -> list[Outcome]:
        """The tasks that have ended. Waits a short while for one."""
        if time.monotonic() - self._resized > RESIZE_SECONDS:
            self._resize()
        ready, _ = self._ray.wait([*self._busy, *self._starting], timeout=POLL_SECONDS)
        outcomes = [self._finish(call) for call in ready if call in self._busy]
        for call in ready:
            if call in self._starting:
                self._welcome(call)
        self._check_patience()
        return outcomes

    def close(self) -> None:
        for actor in [*self._idle, *self._starting.values(), *(actor for actor, _ in self._busy.values())]:
            self._ray.kill(actor)

    def _finish(self, call: Any) -> Outcome:
        actor, task = self._busy.pop(call)
        try:
            answer: Answer | str = self._ray.get(call)
        except self._ray.exceptions.RayError as error:
            self._ray.kill(actor)
            self._resize()
            return task, f"The worker died while solving this cell. {reason(error)}"
        self._idle.append(actor)
        return task, answer

    def _welcome(self, call: Any) -> None:
        actor = self._starting.pop(call)
        try:
            refusal = self._ray.get(call)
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

    def _resize(self) -> None:
        """Start workers for the nodes that have joined and in place of those that have died."""
        self._resized = time.monotonic()
        self._room = self._request.fitting(self._ray.cluster_resources())
        capacity = max(self._room, self._request.fitting(self._scalable))
        self._wanted = min(self._where.workers or capacity, self._most)
        gpus = self._request.amount if self._request.resource == "GPU" else 0
        for _ in range(self._wanted - len(self._starting) - len(self._busy) - len(self._idle)):
            actor = self._actor.options(num_cpus=0 if gpus else 1, num_gpus=gpus).remote()
            # Inside a list, the job is not unpickled until the worker has checked its version.
            call = actor.start.remote(jaxport.__version__, self._environment(gpus), [self._job])
            self._starting[call] = actor

    def _environment(self, gpus: float) -> dict[str, str | None]:
        """Settings for a worker to make before it imports JAX. None removes one."""
        settings: dict[str, str | None] = {"JAX_PLATFORMS": "cpu", "PJRT_NPROC": "1"} if not gpus else {}
        if 0 < gpus < 1:
            settings["XLA_CLIENT_MEM_FRACTION"] = f"{GPU_MEMORY * gpus:.4f}"
            settings["XLA_PYTHON_CLIENT_MEM_FRACTION"] = None  # its older name; JAX refuses both together
        if self._where.address is None:
            settings["HOME"] = str(Path.home())  # where the compilation cache is
        return settings

    def _choose_request(self, device: str) -> _Request:
        workers, share = self._where.workers, self._where.gpus_per_worker
        resources = self._ray.cluster_resources()

        def capacity(request: _Request) -> int:
            return max(request.fitting(resources), request.fitting(self._scalable))

        cpu, gpu = _Request("CPU", 1), _Request("GPU", share or 1)
        request = gpu if device == "gpu" or share else cpu
        # Ray counts this machine's cards whether or not JAX has the plug-in to use them.
        usable = self._where.address is not None or importlib.util.find_spec("jax_plugins") is not None
        if device == "auto" and not share and usable and capacity(gpu):
            if capacity(gpu) >= (workers or 1):
                request = gpu
            else:
                self.notices.append(
                    f"The {workers} workers ran on CPUs, as there are only {capacity(gpu)} GPUs. "
                    "Ask for fewer workers, or set gpus_per_worker to share the GPUs."
                )
        if not capacity(request):
            raise InputError(
                f"No node of this Ray has a {request.resource}, and none can be started. "
                + (
                    "Use device 'cpu', or add a node with a GPU."
                    if request is gpu
                    else "Add a node with CPUs."
                )
            )
        if workers and workers > capacity(request):
            raise InputError(
                f"{workers} workers were asked for, but this Ray has room for {capacity(request)}, at "
                f"{request.amount:g} {request.resource} each. Ask for fewer"
                + (", or lower gpus_per_worker to share the GPUs." if request is gpu else ".")
            )
        return request

    def _check_patience(self) -> None:
        now = time.monotonic()
        patience = AUTOSCALING_PATIENCE_SECONDS if self._scalable else PATIENCE_SECONDS
        if self._idle or self._busy:
            self._last_had_worker = now
        elif now - self._last_had_worker > patience:
            raise InputError(
                f"Ray has had no {self._request.resource} free for a worker for {patience:.0f} seconds: "
                "its nodes are gone or busy with other jobs. See `ray status`, then run the sweep again."
            )


def _autoscaling_resources() -> dict[str, float]:
    """The most that the cluster's autoscaler may provide; empty if it has none."""
    from ray._private.state import state

    return dict(state.get_max_resources_from_cluster_config() or {})


def _worker_class() -> type:
    # Made inside a function, the class travels as code. It can then report a missing or different jaxport.
    class JaxportWorker:
        def start(self, version: str, environment: dict[str, str | None], job: list[Any]) -> str | None:
            """Get ready, or say why this worker cannot be used."""
            import socket

            import ray

            for name, value in environment.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value
            try:
                from jaxport import __version__ as found
            except ImportError:
                found = "missing"
            if found != version:
                return (
                    f"The driver has jaxport {version}, but on {socket.gethostname()} it is {found}. "
                    "Install the same version on every node."
                )
            from jaxport.errors import InputError

            self.job = ray.get(job[0])
            try:
                self.job.device()
            except InputError as error:
                return f"On {socket.gethostname()}: {error}"
            gpus = ",".join(map(str, ray.get_gpu_ids()))
            self.name = f"{socket.gethostname()}, pid {os.getpid()}" + (f", given GPU {gpus}" if gpus else "")
            return None

        def solve(self, task: Any) -> Any:
            return self.job.attempt(task, packed=True, worker=self.name)

    return JaxportWorker
