import pytest

from paper_repro import command, panels, results


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder. Return its status, and what it printed to each stream."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = command.main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def computed(monkeypatch):
    """Let each experiment return its published curves at once. Lists the calls."""
    calls, published = [], results.published()

    def replay(name):
        def experiment(run):
            calls.append((name, run))
            return published[name]

        return experiment

    for name, recipe in panels.PANELS.items():
        monkeypatch.setitem(panels.PANELS, name, recipe._replace(experiment=replay(name)))
    return calls
