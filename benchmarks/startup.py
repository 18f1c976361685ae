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
import sys, time
began = time.perf_counter()
import uqlab as uq
def seconds(power, beta=1.5, **options):
    global began
    flows = [("S", "I", f"beta*S*I^{power}/763"), ("I", "R", "gamma*I")]
    initial, parameters = {"S": 762, "I": 1, "R": 0}, {"beta": 1.5, "gamma": 0.5}
    uq.CompartmentModel(flows, initial, parameters, range(15), **options).simulate({"beta": beta})
    before, began = began, time.perf_counter()
    return began - before
power = float(sys.argv[1])
print(seconds(power), seconds(power + 0.1), seconds(power, [1.5] * 32), seconds(power, stiff=True))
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


def new_model(folder, power):
    """The seconds for it, for a second one, for a batch, and for a run by the stiff solver."""
    return [*map(float, run("-c", NEW_MODEL, str(power), UQLAB_CACHE=folder)[1].split())]


def medians(rows):
    return map(statistics.median, zip(*rows, strict=True))


def main():
    installed, _, batch, stiff = medians(new_model("off", 1.01) for _ in range(3))
    with tempfile.TemporaryDirectory() as folder:
        new_model(folder, 1.01)
        first, later, _, _ = medians(new_model(folder, 1.02 + n / 100) for n in range(5))
        study = seconds("-m", "uqlab", "run", str(STUDY), "--output", folder, repeats=3)
        large, again = (float(run("-c", LARGE_MODEL, UQLAB_CACHE=folder)[1]) for _ in range(2))
    rows = {
        "`import uqlab`": seconds("-c", "import uqlab"),
        "`uqlab --help`": seconds("-m", "uqlab", "--help"),
        "First result after an install: imports, compiling the integrator and one run": installed,
        "Then the first batch, which compiles it for 32 runs at once": batch,
        "Then the first stiff run, which compiles the implicit integrator": stiff,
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
