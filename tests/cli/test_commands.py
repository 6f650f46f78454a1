import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxport as jp
from jaxport.cli.main import main
from tests.report.made import made, market

SWEEP = ["sweep", "config.toml", "--out", "run"]


def python(code, *arguments):
    return [sys.executable, "-c", f"import sys\nfrom jaxport.cli.main import main\n{code}", *arguments]


def test_the_example_sweeps_resumes_and_reports(config, capsys):
    assert main(SWEEP) == 0
    said = capsys.readouterr().out
    assert "330 proven optimal" in said and "3 agreed" in said
    assert "lending 0.9% and borrowing 1.7% per period" in said
    cells, periods, weights = (pd.read_csv(f"run/{name}.csv") for name in ("cells", "periods", "weights"))
    assert (len(cells), len(periods), periods["holdings"].sum()) == (330, 1650, len(weights))
    np.testing.assert_allclose(cells.query("cardinality == 0")["terminal_wealth"], 1.009**5)

    page = Path("run/report.html")
    first = page.read_bytes()
    page.unlink()
    assert main(["report", "run"]) == 0
    assert page.read_bytes() == first

    config(("verify = 3", "verify = 0"))
    assert main(SWEEP) == 0
    assert "330 cells kept from an earlier run" in " ".join(capsys.readouterr().out.split())
    assert not Path("run/checks.csv").exists()

    config(("max_position = 0.2", "max_position = 0.3"))
    assert main(SWEEP) == 2
    assert "max_position" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("outcome", "code"),
    [
        ({"statuses": [(0, "limit", "Stopped."), (1, "infeasible", "Too few.")]}, 0),
        ({"checks": [(0, "inconclusive", "Out of time.")]}, 0),
        ({"statuses": [(0, "failed", "Lost.")]}, 1),
        ({"checks": [(0, "disagreed", "SCIP did better.")]}, 1),
    ],
)
def test_the_exit_code_follows_the_outcome(config, monkeypatch, outcome, code):
    monkeypatch.setattr(jp, "sweep", lambda *_, **__: made(market(), cardinality=[1, 2], **outcome))
    assert main(SWEEP) == code
    assert Path("run/report.html").exists() and len(pd.read_csv("run/cells.csv")) == 2


def test_flags_override_the_config(config, monkeypatch):
    asked = {}
    monkeypatch.setattr(jp, "sweep", lambda *_, **keywords: asked.update(keywords) or made(market()))
    config(("verify = 3", "workers = 2\ndevice = 'gpu'\nprecision = 'mixed'"))
    assert main([*SWEEP, "--workers", "4", "--device", "cpu", "--address", "auto"]) == 0
    assert [asked[key] for key in ("workers", "device", "address", "precision")] == [
        4,
        "cpu",
        "auto",
        "mixed",
    ]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([], "usage:"),
        (["sweep", "absent.toml", "--out", "run"], "jaxport init"),
        (["sweep", ".", "--out", "run"], "is a folder"),
        (["sweep", "prices.csv", "--out", "run"], "is not a config"),
        (["sweep", "config.toml", "--out", "."], "not empty"),
        ([*SWEEP, "--workers", "0"], "workers must be"),
        (["report", "."], "manifest"),
        (["init", "prices.csv"], "is a file"),
        (["init", "prices.csv/inside"], "Not a directory"),
        (["data", "absent.csv"], "absent.csv"),
    ],
)
def test_bad_arguments_exit_with_2(config, capsys, arguments, said):
    assert main(arguments) == 2
    assert said in capsys.readouterr().err


def test_init_never_overwrites_a_change(config, capsys):
    assert main(["init", "."]) == 0
    path = config(("verify = 3", "verify = 4"))
    assert main(["init", "."]) == 2
    assert "config.toml exists" in capsys.readouterr().err and "verify = 4" in path.read_text()


def test_a_tilde_that_names_no_user_is_part_of_the_folder_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "~no such user"]) == 0
    assert (tmp_path / "~no such user/config.toml").exists()
    assert main(["report", "~no such user"]) == 2
    assert "~no such user" in capsys.readouterr().err


def test_help_imports_nothing_heavy():
    code = "try: main()\nfinally: print(*sys.modules, file=sys.stderr)"
    done = subprocess.run(python(code, "--help"), capture_output=True, text=True, check=True)
    assert "sweep" in done.stdout
    assert not {"numpy", "pandas", "jax", "ray", "jinja2"} & set(done.stderr.split())


def test_writing_the_report_does_not_import_plotly(tmp_path):
    code = (
        "from tests.report.made import made, market\nmade(market()).to_html(sys.argv[1])\nprint(*sys.modules)"
    )
    root = Path(__file__).parents[2]
    done = subprocess.run(
        python(code, tmp_path / "r.html"), cwd=root, capture_output=True, text=True, check=True
    )
    assert "jinja2" in done.stdout.split() and "plotly" not in done.stdout.split()


WAIT = "print('ready', flush=True); time.sleep(100)"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize(
    "body",
    [
        WAIT,
        f"try: {WAIT}\n  except BaseException: raise ImportError('half loaded')",
        f"def on_collect(*_): gc.callbacks.clear(); {WAIT}\n"
        "  gc.callbacks.append(on_collect); gc.collect()\n"
        "  for _ in range(2000): time.sleep(0.01)",
    ],
    ids=["plainly", "during an import", "during a collection"],
)
def test_an_interruption_exits_with_130(number, body):
    code = (
        f"import gc, time\nfrom jaxport.cli import commands\ndef sweep(args):\n  {body}\n"
        "commands.sweep = sweep\nsys.exit(main())"
    )
    with subprocess.Popen(
        python(code, *SWEEP), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        assert run.stdout.readline() == "ready\n"
        run.send_signal(number)
        said = run.communicate(timeout=60)[1]
    assert run.returncode == 130
    assert said == "jaxport: interrupted. Finished cells are kept; the same command carries on.\n"
