"""`propagate` on the Valencia model against a `solve_ivp` loop, at matched achieved error."""

import os
import timeit

import numpy as np
from scipy.integrate import solve_ivp

import uqlab as uq

TIMES, N, LOOPED = [260, 676, 780, 1560], 200_000, 200
MODEL = uq.catalog.valencia()


def rates(t, y, mu, beta, gamma, rho, epsilon, normal_in, over_in, obese_in):
    normal, over, obese = y
    gain = beta * normal * (over + obese)
    return [
        mu * (normal_in - normal) - gain + rho * over,
        mu * (over_in - over) + gain - (gamma + rho) * over + epsilon * obese,
        mu * (obese_in - obese) + gamma * over - epsilon * obese,
    ]


def loop(draws, method, rtol):
    runs = []
    for d in draws:
        returns = d.rho1 * d.rho2 * d.p, d.epsilon1 * d.epsilon2 * d.p
        args = 1 / 2184, d.beta, d.gamma, *returns, d.N_entry, d.S_entry, d.O_entry
        start, options = [d.N_2000, d.S_2000, d.O_2000], {"rtol": rtol, "atol": rtol / 1000}
        runs.append(solve_ivp(rates, (0, 1560), start, method, TIMES, args=args, **options).y)
    return np.array(runs)


def microseconds(work, runs):
    return 1e6 * min(timeit.repeat(work, number=1, repeat=5)) / runs


def propagate():
    return uq.propagate(MODEL, N, times=TIMES, seed=1)


def main():
    result = propagate()
    draws = list(result.draws.head(LOOPED).itertuples())
    exact = loop(draws, "DOP853", 1e-13)

    def error(runs):
        return np.abs(runs / exact - 1).max()

    ours = error(np.stack([result.runs[state][:LOOPED] for state in "NSO"], axis=1))
    every = microseconds(lambda: propagate().table(), N)
    os.environ["UQLAB_THREADS"] = "1"
    one = microseconds(lambda: propagate().table(), N)
    print("| Method | Error | µs per run | Ratio to all threads | Ratio to one thread |")
    print("|---|---:|---:|---:|---:|")
    print(f"| `propagate`, {os.cpu_count()} threads | {ours:.1e} | {every:.2f} | | |")
    print(f"| `propagate`, one thread | {ours:.1e} | {one:.2f} | | |")
    for method in ("RK45", "DOP853", "LSODA"):
        # The loosest tolerance that is as accurate as ours.
        rtol = next(r for r in np.logspace(-4, -12, 33) if error(loop(draws, method, r)) <= ours)
        taken = microseconds(lambda m=method, r=rtol: loop(draws, m, r), LOOPED)
        print(
            f"| `solve_ivp` {method}, rtol {rtol:.1e} | {error(loop(draws, method, rtol)):.1e} "
            f"| {taken:,.0f} | {taken / every:,.0f} | {taken / one:,.0f} |"
        )


if __name__ == "__main__":
    main()
