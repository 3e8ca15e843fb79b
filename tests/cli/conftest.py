import pytest

from mfbo.cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        returned, (out, err) = main(list(map(str, arguments))), capsys.readouterr()
        assert returned == code, err
        return out if code == 0 else err

    return run
