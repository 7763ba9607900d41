import copy
import json
import os
import pickle
import select
import shutil
import signal
import stat
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from operator import methodcaller
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pymc_inverse.simulators import CommandError, CommandSimulator, files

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


def test_two_formats_give_the_program_one_value_which_is_recorded():
    Path("deck").write_text("{{k:10.3e}} {{k}}")
    simulator = make(
        command=[*PYTHON, "import sys; print(open('a').read(), sys.argv[1])", "{{k:.1f}}"],
        templates={"a": "deck"},
    )
    assert copy.deepcopy(simulator)([12.3456]) == [12.3] * 3
    assert copy.copy(simulator).as_written([1234.56]).tolist() == [1235]
    (folder,) = Path("runs").iterdir()
    assert json.loads((folder / "values.json").read_text())["inputs"] == {"k": 12.3}


def test_a_labelled_point_is_read_by_name():
    simulator = make(command=[*PYTHON, "", "{{k}}", "{{h}}"], inputs=["k", "h"])
    for x in ({"h": 2, "k": 1}, pd.Series({"h": 2, "k": 1}), pd.Series({"u": 1, "v": 2})):
        assert simulator.as_written(x).tolist() == [1, 2]


def test_an_overflow_starts_no_run():
    with pytest.raises(ValueError, match=r"k=-10.0 is written '-10.00'.*command\[4\]"):
        make(command=[*PYTHON, "", "{{k:5.2f}}"])([-10])
    assert not Path("runs").exists()


@posix
def test_copies_of_read_only_files_are_writable_and_keep_their_dates():
    Path("case/in").mkdir(parents=True)
    Path("case/in/deck").write_text("{{k}}")
    Path("case/mesh").write_text("")
    os.utime("case/mesh", (1e9, 1e9))
    names = ["case/in/deck", "case/mesh", "case/in", "case"]
    for name in names:
        Path(name).chmod(0o555 if Path(name).is_dir() else 0o444)
    folder = make("", files=["case"], templates={names[0]: names[0]}, read_outputs=Path)([1])
    assert (folder / names[0]).read_text() == "1.0" and (folder / names[1]).stat().st_mtime == 1e9
    assert all((folder / name).stat().st_mode & stat.S_IWUSR for name in names)
    assert not any(Path(name).stat().st_mode & stat.S_IWUSR for name in names)


@posix
@pytest.mark.parametrize("lets_go", [True, False])
def test_a_program_that_another_process_holds_open_is_made_free(monkeypatch, lets_go):
    monkeypatch.setattr(files, "_PATIENCE_SECONDS", 30 if lets_go else 0.05)
    holders = []

    def fill(file):
        file.write(b"#!/bin/sh\necho ran\n")
        if not holders:
            holders.append(subprocess.Popen(["sleep", "60"], pass_fds=[file.fileno()]))
            if lets_go:
                threading.Timer(0.1, holders[0].kill).start()

    try:
        files.write(Path("solve"), fill, executable=True)
        assert subprocess.check_output(["./solve"]) == b"ran\n"
    finally:
        holders[0].kill()
        holders[0].wait()


@posix
def test_a_copied_program_behind_a_wrapper_runs_from_many_threads():
    Path("solve").write_text("#!/bin/sh\necho $1; exit\n" + "#" * 1_000_000)
    Path("solve").chmod(0o755)
    simulator = make(command=["sh", "-c", "./solve {{k}}"], files=["solve"])
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(simulator, range(60))) == [[k] for k in range(60)]
    shutil.rmtree("runs")


@posix
@pytest.mark.parametrize("copied", [True, False])
def test_the_program_is_started_by_its_full_path_as_windows_needs(tmp_path, monkeypatch, copied):
    Path("bin").mkdir()
    Path("bin/solve").write_text("#!/bin/sh\n")
    Path("bin/solve").chmod(0o755)
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess,
        "Popen",
        lambda command, **kw: started.append(command[0]) or popen(command, **kw),
    )
    options = {"files": ["bin/solve"]} if copied else {"env": {"PATH": tmp_path / "bin"}}
    folder = make(command=["solve", "{{k}}"], read_outputs=Path, **options)([1])
    assert started[-1] == str((folder if copied else tmp_path / "bin") / "solve")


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


@posix
def test_a_launcher_behind_a_wrapper_gets_its_grace():
    Path("launcher").write_text("trap 'sleep 0.2; echo >tidied; exit' TERM; sleep 60 & wait")
    command = ["sh", "-c", "sh launcher {{k}}; echo done"]
    with pytest.raises(CommandError, match="timed out") as caught:
        make(command=command, files=["launcher"], timeout=1)([1])
    assert (caught.value.folder / "tidied").exists()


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
