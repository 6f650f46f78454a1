"""Getting a Ray to run on: a private local one, the caller's own, or a cluster's."""

import logging
import os
import secrets
import signal
import site
import socket
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from jaxport.errors import InputError

ANSWER_SECONDS = 10.0  # for a cluster's head; Ray by itself tries for many minutes
MOST_WORKERS_PER_CORE = 4  # more than one gains nothing, and many more would exhaust the memory
# Ray's socket paths add about 70 bytes to its folder's, and may not pass 103.
LONGEST_TEMP_PATH = 20
# A gRPC server answers this HTTP/2 greeting with a frame of type SETTINGS, even without a token.
GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"\0\0\0\4\0\0\0\0\0"


@contextmanager
def connected(address: str | None, *, local_cpus: int | None) -> Iterator[None]:
    """Be connected to Ray within the block. A connection that the caller made is used, and left open."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        _check_same_cluster(address)
        yield
    elif address is None:
        with _local(local_cpus):
            yield
    else:
        with _attached(address):
            yield


@contextmanager
def loopback_only() -> Iterator[None]:
    """Any Ray started within the block listens on loopback, needs a token and contacts nothing else."""
    if sys.platform == "win32":  # which has no /tmp, and ignores the HOME that stops Ray's metadata probes
        raise InputError(
            "workers cannot start a private Ray on Windows. Leave it out to solve in this process, or run "
            "jaxport under WSL."
        )
    parent = tempfile.gettempdir()
    parent = parent if len(parent) <= LONGEST_TEMP_PATH else "/tmp"
    with ExitStack() as stack:
        private = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="jp", dir=parent, ignore_cleanup_errors=True)
        )
        # Without this file in HOME, Ray asks cloud metadata addresses which cloud it is on.
        Path(private, "ray_bootstrap_config.yaml").write_text("{}\n")
        settings = {
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, makes the node's address 127.0.0.1
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "disabled",  # otherwise one report goes out all the same
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_TMPDIR": private,
            "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
            "HOME": private,
            # Workers inherit that HOME, and must still find the packages that this process does.
            "PYTHONUSERBASE": site.getuserbase(),
            "PYTHONPATH": _python_path(),
        }
        stack.callback(_reread_settings)
        stack.enter_context(_environment(settings))
        _reread_settings()
        yield


def _reread_settings() -> None:
    """Ray reads these once, when imported, which may have been before the environment changed."""
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

    flag = ray_constants.env_bool
    ray_constants.ENABLE_RAY_CLUSTER = flag("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", sys.platform == "linux")
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = flag("RAY_ENABLE_UV_RUN_RUNTIME_ENV", True)
    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def _local(cpus: int | None) -> Iterator[None]:
    cores = os.cpu_count() or 1
    if cpus and cpus > MOST_WORKERS_PER_CORE * cores:
        raise InputError(
            f"{cpus:,} workers were asked for, but this machine has {cores} cores, and a worker keeps one "
            "busy. Ask for fewer, or give the address of a cluster."
        )
    home = str(Path.home())
    with (
        loopback_only(),
        ExitStack() as after_shutdown,
        _session(address="local", num_cpus=cpus, include_dashboard=False),
    ):
        # Ray's own processes have started, so this one can have its HOME back.
        os.environ["HOME"] = home
        after_shutdown.enter_context(_janitor())
        yield


def _janitor() -> subprocess.Popen[bytes]:
    from ray._private.worker import global_worker

    raylet = global_worker.node.all_processes["raylet"][0].process.pid
    return subprocess.Popen(
        [sys.executable, "-m", "jaxport.run.janitor", os.environ["RAY_TMPDIR"], str(raylet)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": _python_path()},
        start_new_session=True,  # out of reach of a signal to the driver's group
    )


def _python_path() -> str:
    return os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)


@contextmanager
def _attached(address: str) -> Iterator[None]:
    head = _head(address)
    _check_answers(head)
    import ray

    with ExitStack() as stack:
        try:
            stack.enter_context(_session(address=head))
        except ray.exceptions.AuthenticationError as error:
            raise InputError(
                f"The Ray cluster at {head} wants its token. Set RAY_AUTH_MODE=token, and RAY_AUTH_TOKEN to "
                "the token that the cluster was started with."
            ) from error
        except (ConnectionError, RuntimeError, ValueError) as error:
            raise InputError(
                f"Could not join the Ray cluster at {head}: {error.__cause__ or error}\n"
                "Run the sweep on one of its nodes, with the cluster's versions of Ray and Python."
            ) from error
        yield


@contextmanager
def _session(**options: object) -> Iterator[None]:
    """`ray.init` to `ray.shutdown`, leaving the caller's SIGTERM handler and exception hook as they were."""
    import ray

    handler = (
        signal.getsignal(signal.SIGTERM) if threading.current_thread() is threading.main_thread() else None
    )
    hook = sys.excepthook
    try:
        # Ray points this variable at its own debugger, and leaves it so.
        with (
            warnings.catch_warnings(),
            _environment({"PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT", "")}),
        ):
            warnings.simplefilter("ignore", FutureWarning)  # about Ray's coming defaults; we set our own
            # JAX warns of every fork, but Ray's children start another program at once.
            warnings.filterwarnings("ignore", r"os\.fork\(\) was called", RuntimeWarning)
            ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)  # type: ignore[arg-type]
        # Ray's own handler prints a stack dump. The default one would not let Ray shut down.
        if handler is not None:
            signal.signal(signal.SIGTERM, _exit if handler == signal.SIG_DFL else handler)
        yield
    finally:
        ray.shutdown(wait_for_processes=True)
        sys.excepthook = hook
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)


def _exit(number: int, _: object) -> None:
    sys.exit(128 + number)


def _head(address: str) -> str:
    """The `host:port` that `address` stands for."""
    if address == "auto":
        from ray._private.services import get_ray_address_from_environment

        try:
            address = str(get_ray_address_from_environment("auto", None))
        except ConnectionError:
            raise InputError(
                "address is 'auto', but no Ray is running on this machine. Give the head's host:port, "
                "or give workers alone to start a local Ray."
            ) from None
    if "://" in address:
        raise InputError(
            f"address {address!r} is a Ray Client or dashboard URL. Run the sweep on a node of the cluster, "
            "for example with `ray job submit`, and give 'auto' or the head's host:port."
        )
    return address


def _check_answers(head: str) -> None:
    try:
        parts = urlsplit(f"//{head}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not (host and port):
        raise InputError(
            f"address must be a Ray head's host:port, such as head:6379, or 'auto', not {head!r}."
        )
    try:
        with socket.create_connection((host, port), timeout=ANSWER_SECONDS) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true"):
                return  # the greeting would have to be encrypted
            connection.sendall(GREETING)
            with connection.makefile("rb") as reply:
                if reply.read(4)[3:] == b"\4":
                    return
        reason = "something else is listening there"
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", None) or error).lower()
    raise InputError(
        f"No Ray cluster answers at {head} ({reason}). Check the address, and that its head is running."
    )


def _check_same_cluster(address: str | None) -> None:
    import ray
    from ray._private.services import canonicalize_bootstrap_address

    current = ray.get_runtime_context().gcs_address
    if address in (None, "auto", current):
        return
    _check_answers(_head(address))
    if canonicalize_bootstrap_address(address) != current:
        raise InputError(
            f"This process is already connected to the Ray at {current}, not {address}. "
            "Call ray.shutdown() first, or give address='auto' to use that one."
        )


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
