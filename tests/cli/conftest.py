import pytest

from jaxport.cli.main import main


@pytest.fixture
def config(tmp_path, monkeypatch, capsys):
    """The example config in the working folder, and a way to change its text."""
    monkeypatch.chdir(tmp_path)
    assert main(["init", "."]) == 0
    capsys.readouterr()
    path = tmp_path / "config.toml"

    def config(*changes):
        text = path.read_text("utf-8")
        for old, new in changes:
            assert text.count(old) == 1
            text = text.replace(old, new)
        path.write_text(text, "utf-8")
        return path

    return config
