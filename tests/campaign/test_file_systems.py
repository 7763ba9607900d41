"""Directories that cannot be written, that have no flock, or that have lost files."""

import errno
import os
import shutil
import sys
import warnings

import pytest

import pymc_inverse as pmi
from pymc_inverse.campaign.storing import store
from tests.data.make_fixtures import decay_problem, decay_simulators
from tests.support import DATA, QUICK, SHORT_CHAINS, curved, curved_problem

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)
PROBLEM = curved_problem()


def tell(directory, *places):
    campaign = pmi.Campaign(PROBLEM, directory)
    campaign.tell([[place] * 3 for place in places], [[place] * 2 for place in places])
    return campaign


def never(x, d):
    pytest.fail("The simulator was run.")


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.fixture(params=[errno.EACCES, errno.EROFS], ids=errno.errorcode.get)
def make_read_only(request, monkeypatch):
    """By a mock, because permissions do not stop root."""
    real_open = os.open

    def protect(directory):
        def guarded(path, flags, *others, **options):
            if str(path).startswith(str(directory)) and flags & (os.O_WRONLY | os.O_RDWR):
                raise OSError(request.param, os.strerror(request.param))
            return real_open(path, flags, *others, **options)

        monkeypatch.setattr(os, "open", guarded)

    return protect


def test_a_read_only_directory_gives_its_result_and_refuses_changes(tmp_path, make_read_only):
    directory = shutil.copytree(DATA / "campaign_0_2_0", tmp_path / "campaign")
    before = contents(directory)
    make_read_only(directory)
    simulators = dict.fromkeys(decay_simulators(), never)
    campaign = pmi.Campaign(
        decay_problem(), directory, low_fidelity=simulators, low_fidelity_budget=12
    )
    with pytest.warns(UserWarning, match="trace could not be stored.*cannot be written"):
        result = campaign.result(**QUICK)
    with pytest.warns(UserWarning, match="trace could not be stored"):
        again = campaign.run(simulators, budget=11, **QUICK)
    assert len(result.runs) == 11
    assert result.idata.posterior["m"].equals(again.idata.posterior["m"])

    for change in (
        campaign.ask,
        lambda: campaign.tell([[2, 0.5]], [[1, 1, 1]], experiment="cold"),
        lambda: campaign.correct(0, float("nan")),
        lambda: campaign.withdraw(2),
        lambda: campaign.run(simulators, budget=12, **QUICK),
        lambda: pmi.Campaign(PROBLEM, directory / "new"),
    ):
        with pytest.raises(pmi.CampaignError, match=r"cannot be written.*a copy"):
            change()
    assert contents(directory) == before


@pytest.mark.parametrize("coarse", [False, True])
def test_an_interrupted_run_is_not_repeated_where_it_cannot_be_kept(
    tmp_path, make_read_only, coarse
):
    def interrupted(x, d):
        raise KeyboardInterrupt

    def calibrate(simulator):
        low_fidelity = simulator if coarse else None
        options = {"low_fidelity": low_fidelity, "directory": tmp_path, **QUICK}
        pmi.calibrate(PROBLEM, simulator, budget=8, **options)

    with pytest.raises(KeyboardInterrupt):
        calibrate(interrupted)
    make_read_only(tmp_path)
    with pytest.raises(pmi.CampaignError, match="cannot be written"):
        calibrate(never)


def test_any_error_in_storing_the_trace_leaves_the_result(tmp_path, monkeypatch):
    def refuse(idata, path):
        raise TypeError("no such type in netCDF")

    monkeypatch.setattr(store, "write_trace", refuse)
    with pytest.warns(UserWarning, match="trace could not be stored .TypeError: no such type"):
        result = pmi.calibrate(
            PROBLEM, curved, budget=6, criterion=None, directory=tmp_path, **QUICK
        )
    assert result.idata.posterior["m"].shape == (2, 30, 2)


@pytest.fixture
def remove_flock(monkeypatch):
    def remove(code=errno.ENOSYS):
        def refuse(descriptor, operation):
            raise OSError(code, os.strerror(code))

        monkeypatch.setattr("fcntl.flock", refuse)

    if sys.platform == "win32":
        pytest.skip("Windows has locks of its own.")
    return remove


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_directory_moved_to_where_there_is_no_flock_goes_on(tmp_path, remove_flock, code):
    tell(tmp_path, 0.1)
    (tmp_path / "writer.lock").touch()
    remove_flock(code)
    tell(tmp_path, 0.2)
    assert tell(tmp_path, 0.3).runs["a"].tolist() == [0.1, 0.2, 0.3]


def test_without_flock_a_second_writer_is_refused_and_told_what_to_delete(tmp_path, remove_flock):
    remove_flock()
    marker = tmp_path / "writer.lock.held"
    with store.Store(tmp_path).writing():
        with pytest.raises(pmi.CampaignError, match="no flock") as error:
            tell(tmp_path, 0.1)
        assert marker.exists()
    assert f"delete {marker}" in str(error.value)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("lose", "left"),
    [
        (lambda runs: (runs / "000002.json").unlink(), 2),
        (lambda runs: [path.unlink() for path in runs.glob("00000[12].json")], 1),
        (lambda runs: [path.unlink() for path in runs.iterdir()], 0),
        (shutil.rmtree, 0),
    ],
)
def test_lost_last_runs_are_named_until_the_user_gives_them_up(tmp_path, lose, left):
    campaign = tell(tmp_path, 0.1, 0.2, 0.3)
    lose(tmp_path / "runs")
    message = rf"had 3 runs and has only {left}.*00000{left}\.json.*delete .*runs\.count"
    for use in (campaign.ask, lambda: pmi.Campaign(PROBLEM, tmp_path)):
        with pytest.raises(pmi.CampaignError, match=message):
            use()
    (tmp_path / "runs.count").unlink()
    assert len(tell(tmp_path, 0.9).runs) == left + 1


@pytest.mark.parametrize("count", ["", "\0\0", "1\n"])
def test_a_count_that_a_crash_or_an_older_release_left_behind_is_mended(tmp_path, count):
    tell(tmp_path, 0.1, 0.2)
    (tmp_path / "runs.count").write_text(count)
    with warnings.catch_warnings(action="error"):
        assert len(tell(tmp_path, 0.2).runs) == 2
    assert (tmp_path / "runs.count").read_text() == "2\n"


def test_an_older_directory_without_its_runs_is_warned_of(tmp_path):
    directory = shutil.copytree(DATA / "campaign_format_1", tmp_path / "campaign")
    shutil.rmtree(directory / "runs")
    with pytest.warns(UserWarning, match="run files are missing"):
        pmi.Campaign(PROBLEM, directory)
