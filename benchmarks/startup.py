"""Start-up and compile times, and the whole Valencia study, each in a fresh process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STUDY = Path(__file__).resolve().parents[1] / "studies" / "valencia_campaigns.py"
NEW_MODEL = """
import time
began = time.perf_counter()
import uqlab as uq
def build(power):
    flows = [("S", "I", f"beta*S*I^{power}/763"), ("I", "R", "gamma*I")]
    initial, parameters = {"S": 762, "I": 1, "R": 0}, {"beta": 1.5, "gamma": 0.5}
    uq.CompartmentModel(flows, initial, parameters, range(15)).simulate()
build(1.01)
first = time.perf_counter()
build(1.02)
print(first - began, time.perf_counter() - first)
"""
LARGE_MODEL = """
import time
from peers.cases import age_groups, lotka_volterra
lotka_volterra().model().simulate()
case, began = age_groups(125), time.perf_counter()
case.model().simulate()
print(time.perf_counter() - began)
"""


def run(*arguments, **environment):
    """The seconds that Python takes with these arguments, and what it prints."""
    began = time.perf_counter()
    options = {"env": os.environ | environment, "cwd": Path(__file__).parent, "text": True}
    printed = subprocess.check_output([sys.executable, *arguments], **options)
    return time.perf_counter() - began, printed


def seconds(*arguments, repeats=5):
    return statistics.median(run(*arguments)[0] for _ in range(repeats))


def main():
    printed = [run("-c", NEW_MODEL, UQLAB_CACHE="off")[1] for _ in range(5)]
    models = [map(float, each.split()) for each in printed]
    first, later = map(statistics.median, zip(*models, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        study = seconds("-m", "uqlab", "run", str(STUDY), "--output", folder, repeats=3)
        installed = run("-c", NEW_MODEL, NUMBA_CACHE_DIR=folder)[0]
        large, again = (float(run("-c", LARGE_MODEL, UQLAB_CACHE=folder)[1]) for _ in range(2))
    rows = {
        "`import uqlab`": seconds("-c", "import uqlab"),
        "`uqlab --help`": seconds("-m", "uqlab", "--help"),
        "First model after an install, which compiles the integrator": installed,
        "First model of a process: imports, compiling and one run": first,
        "Each further new model": later,
        "500 states in 125 groups that all meet: parsing, compiling and one run": large,
        "The same in a later process, from the disk cache": again,
        "The Valencia study with its report": study,
    }
    print("| Work | Seconds |\n|---|---:|")
    for work, taken in rows.items():
        print(f"| {work} | {taken:.2f} |")
    if sys.platform != "win32":
        import resource

        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        print(f"\nPeak memory: {peak / (1e6 if sys.platform == 'darwin' else 1e6 / 1024):.0f} MB")


if __name__ == "__main__":
    main()
