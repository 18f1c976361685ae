"""The fit of a published stiff PEtab problem from 100 random starts.

It is Boehm et al. (2014), from the PEtab benchmark collection, which must be in ../shared as for
the tests.
"""

import time

from peers.cases import BOEHM, BOEHM_FOLDER

import uqlab as uq


def main():
    print("| Seed | Seconds | Runs | Nominal | Best random start | Starts within 0.1 |")
    print("|---:" * 6 + "|")
    for seed in (1, 2, 3):
        problem, began = uq.load_petab(BOEHM_FOLDER / f"{BOEHM}.yaml"), time.perf_counter()
        fit = uq.fit(problem, uq.MaximumLikelihood(starts=101), seed)
        seconds, nominal = time.perf_counter() - began, problem.log_likelihood()
        heights = fit.log_likelihood - fit.starts()["gap"].drop(0)  # 0 is the nominal point
        print(
            f"| {seed} | {seconds:.0f} | {fit.settings['model_runs']:,} | {nominal:.3f} | "
            f"{heights.max():.3f} | {(heights > nominal - 0.1).sum()} |"
        )


if __name__ == "__main__":
    if BOEHM_FOLDER.is_dir():
        main()
    else:
        print("Not measured, as the problem's files are missing.")
