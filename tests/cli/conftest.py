import pytest

from fpsolver import cli


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return cli.main(arguments), *capsys.readouterr()

    return run
