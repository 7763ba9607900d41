"""A small study whose solver is a shell script, which logs each start."""

from pathlib import Path

import numpy as np

import pymc_inverse as pmi
from tests.support import QUICK

PROBLEM = pmi.InverseProblem({"y": [3.9, 4.3, 4.1, 3.6]}, noise_sd=0.1, bounds={"a": (1, 3)})
# The first solver to run `once` does what follows it.
SOLVER = """
echo "$1" >>"$STUDY/starts"
once() {{ mkdir "$STUDY/once" 2>/dev/null; }}
held() {{ until [ -e "$STUDY/go" ]; do sleep 0.2; done; }}
{before}
echo "$1" >out
"""


def read(folder):
    a = float((folder / "out").read_text())
    return {"y": a**2, "stress": 10 * a}


class Study:
    def __init__(self, folder, before="", **options):
        self.folder, self.directory = Path(folder), Path(folder) / "campaign"
        self.simulator = pmi.CommandSimulator(
            ["sh", "-c", SOLVER.format(before=before), "solver", "{{a}}"],
            inputs=["a"],
            read_outputs=read,
            directory=self.folder / "solver",
            env={"STUDY": str(folder)},
            **options,
        )

    def run(self, budget=4, n_workers=4, simulator=None, retries=0, **options):
        self.queue = pmi.BatchQueue(**{"poll": 0.5, "patience": 5} | options)
        return self.campaign.run(
            simulator or self.simulator,
            budget=budget,
            executor=self.queue,
            n_workers=n_workers,
            retries=retries,
            **QUICK,
        )

    @property
    def campaign(self):
        return pmi.Campaign(PROBLEM, self.directory, criterion=None, random_seed=0)

    @property
    def jobs(self):
        return self.queue.jobs(self.directory)

    @property
    def starts(self):
        path = self.folder / "starts"
        return [float(line) for line in path.read_text().split()] if path.exists() else []

    def release(self):
        (self.folder / "go").touch()

    def assert_whole(self, budget=4, restarts=0):
        """Every run is good and cost one try, and the solver started no more often than it must."""
        runs = self.campaign.runs
        assert runs["status"].tolist() == ["done"] * budget, runs["message"].tolist()
        assert runs["attempts"].sum() == budget
        np.testing.assert_allclose(runs["y"], runs["a"] ** 2)
        assert set(self.starts) == set(runs["a"]) and len(self.starts) == budget + restarts
