import pytest

from benchmarks.slurm import local_slurm, missing


@pytest.fixture(scope="package")
def _started_slurm():
    pytest.importorskip("psij", reason="BatchQueue needs the extra `queue`")
    if absent := missing():
        pytest.skip(f"{absent} not found; apt-get install slurmctld slurmd slurm-client munge")
    with local_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(_started_slurm):
    yield _started_slurm
    _started_slurm.clear()
