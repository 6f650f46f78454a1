"""The line on the terminal, and Ctrl-C while it says that a kernel is compiling."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from jaxport import progress
from jaxport.cli.main import main
from tests.run.sweeps import run


def test_the_share_that_is_done_rises_within_one_shard():
    class Recorder(progress.Progress):
        def __setattr__(self, name, value):
            seen.append((name, value))
            super().__setattr__(name, value)

    seen = []
    with progress.reported_to(Recorder()):
        run(verify=1)
    assert {"preparing", "solving", "checking"} <= {value for name, value in seen if name == "stage"}
    assert [value for name, value in seen if name == "saved"] == [0, 0, 24]
    assert any(0 < value < 24 for name, value in seen if name == "in_hand")


def test_progress_can_be_turned_off_inside_a_watched_block(scripted):
    scripted()
    with progress.reported_to(watcher := progress.Progress()):
        run(progress=False)
    assert watcher.total == 0


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_ctrl_c_while_compiling_does_not_wait_for_the_compiler(tmp_path):
    import pty
    import termios

    main(["init", str(tmp_path)])
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    command = [sys.executable, "-m", "jaxport", "sweep", tmp_path / "config.toml", "--out", tmp_path / "run"]
    command += ["--compile", "full"]
    environment = os.environ | {"JAXPORT_CACHE": str(tmp_path / "cache")}
    with subprocess.Popen(command, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        while b"compiling" not in shown:
            shown += os.read(ours, 1000)
        (*compilers,) = psutil.Process(process.pid).children()
        assert compilers
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == 130
    os.close(ours)
    assert b"reading" in shown
    assert not [file for file in tmp_path.glob("cache/kernels/*") if file.suffix != ".lock"]
    assert not any(each.is_running() for each in compilers)
