import json
import os
import pickle
import select
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from operator import methodcaller
from pathlib import Path

import numpy as np
import pytest

from pymc_inverse.simulators import CommandError, CommandSimulator

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX processes")
PYTHON = [sys.executable, "-S", "-c"]


def read_stdout(folder):
    return [float(word) for word in (folder / "stdout.log").read_text().split()]


@pytest.fixture(autouse=True)
def work_in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("deck").write_text("{{k}}")


def make(code="import sys; print(sys.argv[1])", **options):
    defaults = {
        "command": [*PYTHON, code, "{{k}}"],
        "inputs": ["k"],
        "read_outputs": read_stdout,
        "directory": "runs",
    }
    return CommandSimulator(**defaults | options)


def test_values_reach_the_program_exactly_and_are_recorded():
    simulator = make(
        command=[*PYTHON, "import sys; print(open('in/a').read(), *sys.argv[1:])", "{{q}}", "7"],
        conditions=["q"],
        templates={"in/a": "deck"},
    )
    assert (simulator.inputs, simulator.conditions) == (("k",), ("q",))
    assert simulator(np.array([0.1 + 0.2]), np.array([-1e-20 / 3])) == [0.1 + 0.2, -1e-20 / 3, 7]
    (folder,) = Path("runs").iterdir()
    record = json.loads((folder / "values.json").read_text())
    assert (record["inputs"], record["conditions"]) == ({"k": 0.1 + 0.2}, {"q": -1e-20 / 3})
    assert record["command"][-2:] == [repr(-1e-20 / 3), "7"]


def test_arguments_see_no_shell():
    arguments = ["a b", "$HOME", "*", "; exit 1", "'007'", ""]
    simulator = make(
        command=[*PYTHON, "import sys; print(sys.argv[1:])", *arguments, "--k={{k}}"],
        read_outputs=lambda folder: (folder / "stdout.log").read_text().strip(),
    )
    assert simulator([2]) == str([*arguments, "--k=2.0"])


def test_files_are_copied_and_templates_written_over_them():
    Path("case").mkdir()
    Path("case/mesh").write_text("5")
    Path("case/deck").write_text("{{k}}")
    Path("table").write_text("6")
    simulator = make(
        "for name in 'case/mesh', 'case/deck', 'table': print(open(name).read())",
        files=["case", Path("table")],
        templates={"case/deck": "case/deck"},
    )
    assert simulator([1.5]) == [5, 1.5, 6]
    assert Path("case/deck").read_text() == "{{k}}"


def test_env_adds_to_the_environment(monkeypatch):
    monkeypatch.setenv("KEPT", "1")
    monkeypatch.setenv("SET", "2")
    simulator = make("import os; print(os.environ['KEPT'], os.environ['SET'])", env={"SET": "3"})
    assert simulator([0]) == [1, 3]


@posix
@pytest.mark.parametrize(
    ("program", "options"),
    [
        ("bin/solve", {}),
        ("solve", {"files": ["bin/solve"]}),
        ("./bin/solve", {"files": ["bin"]}),
        ("./go", {"templates": {"go": "bin/solve"}}),
    ],
)
def test_relative_programs(program, options):
    Path("bin").mkdir()
    Path("bin/solve").write_text('#!/bin/sh\necho "$1"\n')
    with pytest.raises(PermissionError, match="chmod"):
        make(command=[program, "{{k}}"], **options)
    Path("bin/solve").chmod(0o755)
    assert make(command=[program, "{{k}}"], **options)([4]) == [4]


def test_unpickled_copy_runs_from_another_working_directory(tmp_path, monkeypatch):
    data = pickle.dumps(make("", templates={"a": "deck"}, read_outputs=methodcaller("absolute")))
    Path("deck").unlink()
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    folder = pickle.loads(data)([8], [])
    assert folder.parent == tmp_path / "runs"
    assert (folder / "a").read_text() == "8.0"


def test_concurrent_runs_get_their_own_folders():
    points = [[1], [1], [2], [2], [3], [3]]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(make(), points)) == points
    assert sorted(map(read_stdout, Path("runs").iterdir())) == points


def test_failure_has_the_code_the_folder_and_the_end_of_stderr():
    code = r"import os; os.write(2, b'first\n' + b'...\n' * 5000 + b'diverged \xe9'); os._exit(3)"
    with pytest.raises(CommandError, match="exit code 3") as caught:
        make(code)([1])
    error = pickle.loads(pickle.dumps(caught.value))
    (folder,) = Path("runs").absolute().iterdir()
    assert (error.folder, error.returncode, error.timed_out) == (folder, 3, False)
    assert str(folder) in str(error)
    assert "diverged" in str(error)
    assert "first" not in str(error)
    assert (folder / "stderr.log").read_bytes().startswith(b"first")


def test_unreadable_outputs_show_what_the_program_said():
    with pytest.raises(CommandError, match=r"(?s)raised ValueError.*stdout.log:\nno mesh"):
        make("print('no mesh')")([1])


@posix
def test_program_that_cannot_start():
    Path("solve").write_text("no interpreter line")
    Path("solve").chmod(0o755)
    with pytest.raises(CommandError, match="could not be started"):
        make(command=["./solve", "{{k}}"])([1])


@posix
@pytest.mark.parametrize("interrupt", [False, True], ids=["timeout", "ctrl-c"])
def test_the_whole_process_group_is_killed(tmp_path, monkeypatch, interrupt):
    # The program's child ignores SIGTERM, and holds a pipe open for as long as it lives.
    os.mkfifo("pipe")
    pipe = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    script = '(trap "" TERM; echo slow >&2; exec >"$0"; echo up; exec sleep 60) & wait'
    simulator = make(command=["sh", "-c", script, tmp_path / "pipe", "{{k}}"], timeout=0.05)
    wait = subprocess.Popen.wait

    def wait_once_the_child_is_up(process, timeout):
        monkeypatch.setattr(subprocess.Popen, "wait", wait)
        assert select.select([pipe], [], [], 30)[0]
        assert os.read(pipe, 8) == b"up\n"
        if interrupt:
            raise KeyboardInterrupt
        return wait(process, timeout)

    monkeypatch.setattr(subprocess.Popen, "wait", wait_once_the_child_is_up)
    with pytest.raises(KeyboardInterrupt if interrupt else CommandError) as caught:
        simulator([1])
    assert select.select([pipe], [], [], 30)[0]
    assert os.read(pipe, 8) == b""
    os.close(pipe)
    if not interrupt:
        caught.match(r"(?s)timed out after 0.05 s.*exit code -15.*slow")
        assert (caught.value.timed_out, caught.value.returncode) == (True, -signal.SIGTERM)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"command": "solve -v"}, TypeError, r"command='solve -v'.*\['solve', '-v'\]"),
        ({"command": []}, ValueError, "command is empty"),
        ({"command": [*PYTHON, 4]}, TypeError, r"command\[3\]=4.*'4'"),
        ({"command": ["no-such-solver"]}, FileNotFoundError, "'no-such-solver' was not found"),
        ({"command": [*PYTHON, "{{z}}"]}, ValueError, r"command\[3\].*unknown placeholder"),
        ({"inputs": "k"}, TypeError, r"inputs='k'.*\['k'\]"),
        ({"inputs": {"k"}}, TypeError, "no order"),
        ({"inputs": []}, ValueError, "inputs is empty"),
        ({"inputs": ["k", 0]}, ValueError, "inputs has 0"),
        ({"inputs": ["k", "z"]}, ValueError, r"inputs has \['z'\].*Write {{z}}"),
        ({"conditions": ["q"]}, ValueError, r"conditions has \['q'\]"),
        ({"conditions": ["k"]}, ValueError, "'k', which is used twice"),
        ({"templates": ["deck"]}, TypeError, "must map"),
        ({"templates": {"a": "gone"}}, FileNotFoundError, r"templates\['a'\]='gone'"),
        ({"templates": {"../a": "deck"}}, ValueError, "not inside the run folder"),
        ({"templates": {"..\\a": "deck"}}, ValueError, "not inside the run folder"),
        ({"templates": {"/a": "deck"}}, ValueError, "not inside the run folder"),
        ({"templates": {"": "deck"}}, ValueError, "not inside the run folder"),
        ({"templates": {"Stdout.log": "deck"}}, ValueError, "clashes with 'stdout.log'"),
        ({"templates": {"a/b": "deck", "a": "deck"}}, ValueError, "clashes with 'a/b'"),
        ({"templates": {"deck": "deck"}, "files": ["deck"]}, ValueError, "clashes with 'deck'"),
        ({"files": "deck"}, TypeError, r"files='deck'.*\['deck'\]"),
        ({"files": ["gone"]}, FileNotFoundError, "files has 'gone'"),
        ({"files": ["."]}, ValueError, "copied into itself"),
        ({"read_outputs": "out.txt"}, TypeError, "read_outputs='out.txt'"),
        ({"directory": "deck"}, NotADirectoryError, "directory='deck'"),
        ({"timeout": 0}, ValueError, "timeout=0"),
        ({"timeout": "1h"}, ValueError, "timeout='1h'"),
        ({"env": {"THREADS": 1}}, TypeError, r"env\['THREADS'\]=1"),
    ],
)
def test_mistakes_are_refused_at_construction(options, error, message):
    with pytest.raises(error, match=message):
        make(**options)


@pytest.mark.parametrize(
    ("x", "d", "message"),
    [([1, 2], [], r"x has shape \(2,\)"), ([1], [2], "d has shape"), ([np.nan], [], "finite")],
)
def test_bad_points_start_no_run(x, d, message):
    with pytest.raises(ValueError, match=message):
        make()(x, d)
    assert not Path("runs").exists()
