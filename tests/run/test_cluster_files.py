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


def test_the_slurm_script_hands_srun_a_real_command_and_a_token(tmp_path):
    mocks = {"scontrol": "echo first; echo second", "srun": 'printf "%s\\n" "$RAY_AUTH_TOKEN" "$@"'}
    for name, body in mocks.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    slurm = {"SLURM_JOB_NODELIST": "both", "SLURM_JOB_NUM_NODES": "2"}
    environment = os.environ | slurm | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", CLUSTER / "sweep.sbatch", "my config.toml", "run", "--device", "gpu"]
    token, *words = subprocess.check_output(command, env=environment, text=True).splitlines()
    assert len(token) == 64
    assert words[words.index("--address") + 1] == "first:6379"
    arguments = build_parser().parse_args(words[words.index("jaxport") + 1 :])
    assert (str(arguments.config), arguments.address, arguments.device) == ("my config.toml", "auto", "gpu")
