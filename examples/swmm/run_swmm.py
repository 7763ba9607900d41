"""Run EPA SWMM on an input file, and write the final depths at some nodes as JSON.

    python run_swmm.py INPUT DEPTHS NODE...

The depths come from the engine, because its report rounds them to centimetres. This script is
started once per run, so it imports as little as it can.
"""

import json
import os
import sys

from swmm.toolkit import shared_enum, solver

# Flows that agree to this fraction count as steady; depths are then within about 0.1 mm.
TOLERANCE = 1e-4


def main(input_file: str, depths_file: str, *nodes: str) -> None:
    stem = os.path.splitext(input_file)[0]
    try:
        solver.swmm_open(input_file, f"{stem}.rpt", f"{stem}.out")
        solver.swmm_start(False)
        while solver.swmm_step() > 0:
            pass
        node, result = shared_enum.ObjectType.NODE, shared_enum.NodeResult
        depths = {
            name: solver.node_get_result(solver.project_get_index(node, name), result.DEPTH)
            for name in nodes
        }
        flows = [
            solver.node_get_result(index, result.TOTAL_INFLOW)
            for index in range(solver.project_get_count(node))
        ]
        solver.swmm_end()
    except Exception as error:  # The toolkit raises nothing more specific.
        sys.exit(f"{str(error).strip()} See {stem}.rpt.")
    finally:
        solver.swmm_close()

    # Along a single steady reach, every node carries the same flow.
    if max(flows) - min(flows) > TOLERANCE * max(flows):
        sys.exit(f"No steady state: flows range from {min(flows)} to {max(flows)} at the end.")
    with open(depths_file, "w", encoding="utf-8") as file:
        json.dump(depths, file)


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
