"""Print the share of each algorithm's processor time that goes into matrix products. It needs Linux's perf.

Usage: product_share.py ALGO... Build covey first.
"""

import json
import sys
import tempfile

from covey_runs import COVEY, output_of

# Either end of a benchmark measures the machine's peak, and is left out.
MIDDLE = "30%-80%"


def main(algorithms: list[str]) -> None:
    print("| algorithm | environment | updates/s | in products |\n|---|---|---|---|")
    for algorithm in algorithms:
        with tempfile.TemporaryDirectory() as folder:
            bench = [COVEY, "bench", "learner", f"--algo={algorithm}", "--seconds=3", "--json"]
            case = json.loads(output_of(["perf", "record", "-q", "-F499", f"-o{folder}/samples", *bench]))
            report = output_of(["perf", "report", f"-i{folder}/samples", "--stdio", "--sort=sym", f"--time={MIDDLE}"])
        share = sum(float(line.split("%")[0]) for line in report.splitlines() if "covey_kernels::gemm::" in line)
        print(f"| `{algorithm}` | {case['env']} | {case['updates_per_second']:.0f} | {share:.0f}% |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
