import pytest

from benchmarks.slurm import local_slurm, missing


@pytest.fixture
def slurm():
    """A new one for each test, since a node that one test takes down may not recover."""
    pytest.importorskip("psij", reason="BatchQueue needs the extra `queue`")
    if absent := missing():
        pytest.skip(f"{absent} not found; apt-get install slurmctld slurmd slurm-client munge")
    with local_slurm() as started:
        yield started
        print(started.logs())  # shown if the test fails
