import json
import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import distribution, version
from pathlib import Path

import jsonschema
import pytest
import yaml

from jaxport.cli.main import build_parser

CLUSTER = Path(__file__).resolve().parents[2] / "cluster"


def read(name):
    return yaml.safe_load((CLUSTER / name).read_text())


def test_the_launcher_file_meets_rays_schema():
    schema = json.loads(distribution("ray").locate_file("ray/autoscaler/ray-schema.json").read_text())
    jsonschema.validate(read("launcher.yaml"), schema)


def test_the_rayjob_runs_a_real_command_on_the_images_ray_and_keeps_its_results():
    spec = read("rayjob.yaml")["spec"]
    arguments = build_parser().parse_args(spec["entrypoint"].split()[1:])
    [mount] = spec["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]["containers"][0]["volumeMounts"]
    assert arguments.out.is_relative_to(mount["mountPath"])
    [pinned] = re.findall(r"ray\[default\]==([\d.]+)", (CLUSTER / "Dockerfile").read_text())
    assert spec["rayClusterSpec"]["rayVersion"] == pinned
    assert pinned.split(".")[:2] == version("ray").split(".")[:2]


@pytest.mark.parametrize(("linter", "name"), [("shellcheck", "sweep.sbatch"), ("hadolint", "Dockerfile")])
def test_the_usual_linter_passes(linter, name):
    program = shutil.which(linter) or shutil.which(linter, path=Path(sys.executable).parent)
    if not program:
        pytest.skip(f"{linter} is not installed")
    subprocess.run([program, CLUSTER / name], check=True)


def test_the_image_names_the_home_that_the_launcher_puts_the_token_in():
    text = (CLUSTER / "Dockerfile").read_text()
    [user] = re.findall(r"useradd --create-home .* (\w+)$", text, re.M)
    assert re.findall(r"^ENV HOME=(.*)", text, re.M) == [f"/home/{user}"]


def test_the_image_shows_its_cards_and_carries_its_kernels():
    text = (CLUSTER / "Dockerfile").read_text()
    environment = dict(
        pair.split("=") for line in re.findall(r"^ENV (.*)", text, re.M) for pair in line.split()
    )
    assert environment["NVIDIA_VISIBLE_DEVICES"] == "all"
    assert "compute" in environment["NVIDIA_DRIVER_CAPABILITIES"].split(",")
    assert f"-o 1000 -m 755 {environment['JAXPORT_CACHE']}" in text
    assert text.index("USER 1000") < text.index("ENV JAXPORT_CACHE") < text.index("jaxport warm")


def submit(folder, tmpdir="/tmp", **bodies):
    """Run the Slurm script with mock commands. Unless told otherwise, srun runs what follows its `--`."""
    srun = 'echo "$@" > srun.txt; while [ "$1" != -- ]; do shift; done; shift; "$@"'
    usual = {"scontrol": "echo first; echo second", "getent": "echo 192.0.2.1 STREAM first", "hostname": ""}
    for name, body in (usual | {"srun": srun} | bodies).items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    slurm = {"SLURM_JOB_NODELIST": "both", "SLURM_JOB_NUM_NODES": "2", "TMPDIR": tmpdir, "RAY_TMPDIR": ""}
    environment = os.environ | slurm | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", CLUSTER / "sweep.sbatch", "my config.toml", "all runs/run", "--device", "gpu"]
    return subprocess.run(command, env=environment, cwd=folder, text=True, capture_output=True)


def test_the_slurm_script_hands_srun_a_real_command_and_a_token(tmp_path):
    job = submit(
        tmp_path, jaxport='printf "%s\\n" "$RAY_AUTH_TOKEN" "$RAY_SYMMETRIC_RUN_CLUSTER_WAIT_TIMEOUT" "$@"'
    )
    token, patience, *words = job.stdout.splitlines()
    assert (job.returncode, len(token), patience) == (0, 64, "600")
    assert "--address 192.0.2.1:6379" in (tmp_path / "srun.txt").read_text()
    arguments = build_parser().parse_args(words)
    assert (str(arguments.config), arguments.address, arguments.device) == ("my config.toml", "auto", "gpu")
    assert not list((tmp_path / "all runs").iterdir())


@pytest.mark.parametrize(
    ("seen_by_the_second", "own", "head"),
    [("192.0.2.7", "198.51.100.1", "192.0.2.7"), ("", "2001:db8::1 198.51.100.1 192.0.2.7", "198.51.100.1")],
)
def test_the_head_is_never_named_by_a_loopback_address(tmp_path, seen_by_the_second, own, head):
    getent = f"if [ -e srun.txt ]; then echo {seen_by_the_second}; else echo 127.0.1.1 STREAM first; fi"
    assert submit(tmp_path, getent=getent, hostname=f"echo {own}", jaxport="").returncode == 0
    assert f"--address {head}:6379" in (tmp_path / "srun.txt").read_text()


def test_a_head_with_no_address_stops_the_job(tmp_path):
    job = submit(tmp_path, getent="exit 2")
    assert (job.returncode, "no IPv4 address" in job.stderr) == (1, True)


@pytest.mark.parametrize(
    ("given", "used"), [("/scratch/7", "/scratch/7"), ("/scratch/" + "deep/" * 9, "/tmp")]
)
def test_rays_sockets_get_a_short_folder(tmp_path, given, used):
    assert submit(tmp_path, given, jaxport='echo "$RAY_TMPDIR" "$TMPDIR"').stdout.split() == [used, given]


def test_the_slurm_job_fails_unless_the_sweep_succeeds(tmp_path):
    assert submit(tmp_path, jaxport="exit 2").returncode == 2
    job = submit(tmp_path, srun="exit 0")
    assert job.returncode == 1
    assert "Ray did not start" in job.stderr
