"""Each move's counted work beside the clock: `python -m benchmarks.costs`.

The constants of `sampling.costs`, and those in each move's `cost`, were set from this table. They
rank moves and share out a sweep, so they serve while the ratios in a row are within about two.
"""

import time

from pymc_inverse._threads import one_blas_thread
from pymc_inverse.likelihood.study import Study
from pymc_inverse.sampling.costs import Costs
from pymc_inverse.sampling.moves import CARRIERS, CONDITIONAL
from pymc_inverse.sampling.run import Run
from pymc_inverse.sampling.settings import Settings
from pymc_inverse.sampling.tuning.window import Window

from .common import print_table
from .timed import setting

ROWS = [
    ("river", 25, "joint"),
    ("paper_toy", 30, "marginal"),
    ("four_inputs", 40, "joint"),
    ("springs", 60, "marginal"),
]
N_STEPS = 50


def measure(name, n_runs, error):
    """By move: the counted work of a step, and the microseconds that it took."""
    run = Run(Study(*setting(name, n_runs, 0), error), Settings(tune=112), 0)
    run.tune()
    window, chain = Window(run.chains), run.chains[0]
    for _ in range(32):
        window.sweep(32)
    for move in filter(None, (kind.fit(window) for kind in CONDITIONAL + CARRIERS)):
        move.step(chain)  # it may compile
        start = time.process_time()
        for _ in range(N_STEPS):
            move.step(chain)
        clock = 1e6 * (time.process_time() - start) / N_STEPS
        yield move.name, move.cost(chain, Costs.of(chain.target)).work, clock


if __name__ == "__main__":
    with one_blas_thread():
        rows = [
            [row[0], name, f"{work:.0f}", f"{clock:.0f}", f"{clock / work:.1f}"]
            for row in ROWS
            for name, work, clock in measure(*row)
        ]
    print_table(["Problem", "Move", "Counted", "Microseconds", "Ratio"], rows)
