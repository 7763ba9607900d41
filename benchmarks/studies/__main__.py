"""Run the real studies: `python -m benchmarks.studies [--steel steel_coupons.csv] [names]`."""

import argparse

from . import fission, lengths, published, river, steel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help="the studies to run; by default all")
parser.add_argument("--steel", metavar="CSV", help="the coupons' data; without it they are skipped")
parser.add_argument("--report", action="store_true", help="print only what is already measured")
arguments = parser.parse_args()

STUDIES = {
    "lengths": lengths.main,  # first, since the peak memory is the process's
    "theoph": published.expert,
    "fission": fission.main,
    "classics": published.classics,
    "phenobarb": published.phenobarb,
    "river": river.main,
    "steel": lambda compute: steel.main(compute, arguments.steel),
}
for name in arguments.names or STUDIES:
    STUDIES[name](not arguments.report)
