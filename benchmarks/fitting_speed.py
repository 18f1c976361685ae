"""MCMC against emcee over odeint, and the bootstrap against a loop of lmfit fits."""

import time

import emcee
import lmfit
import numpy as np
from scipy.integrate import odeint

import uqlab as uq

# Thousands of pelts of hare, and then of lynx, sold to the Hudson's Bay Company from 1900 to 1920.
# Published by Hewitt (1921); these are the figures of posteriordb's hudson_lynx_hare.
PELTS = """
    30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 16.2
    24.7 4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6
"""
PELTS, YEARS = np.array(PELTS.split(), dtype=float).reshape(2, 21).T, np.arange(21.0)
SEEDS, PEER_WALKERS, PEER_STEPS, PEER_WARM_UP = range(3), 32, 2000, 200


def problem():
    rate = uq.Parameter(1, (0, None), uq.dist.Normal(mean=1, sd=0.5))
    meeting = uq.Parameter(0.05, (0, None), uq.dist.Normal(mean=0.05, sd=0.05))
    first = uq.Parameter(10, prior=uq.dist.LogNormal(median=10, sigma=1))
    sigma = uq.Parameter(0.4, prior=uq.dist.LogNormal(median=np.exp(-1), sigma=1))
    rates = {"alpha": rate, "beta": meeting, "gamma": rate, "delta": meeting}
    equations = {"u": "(alpha - beta*v)*u", "v": "(delta*u - gamma)*v"}
    model = uq.ODEModel(
        equations, {"u": "u0", "v": "v0"}, rates | {"u0": first, "v0": first}, YEARS
    )
    observe = {"hare": uq.noise.LogNormal("u", sigma), "lynx": uq.noise.LogNormal("v", sigma)}
    return uq.Problem(
        model, {"time": YEARS, "hare": PELTS[:, 0], "lynx": PELTS[:, 1]}, observe=observe
    )


def rates(y, t, alpha, beta, gamma, delta):
    u, v = y.tolist()
    return (alpha - beta * v) * u, (delta * u - gamma) * v


def solve(theta, **tolerances):
    return odeint(rates, theta[4:6], YEARS, args=tuple(theta[:4].tolist()), **tolerances)


def log_density(logs):
    """The same posterior, in logarithms, which suit emcee best."""
    theta = np.exp(logs)
    scores = [
        (theta[:4] - [1, 0.05, 1, 0.05]) / [0.5, 0.05, 0.5, 0.05],
        logs[4:] - [np.log(10), np.log(10), -1, -1],
        (np.log(PELTS / solve(theta).clip(min=1e-300)) / theta[6:]).ravel(),
    ]
    return logs[:4].sum() - len(YEARS) * logs[6:].sum() - 0.5 * sum(z @ z for z in scores)


def peer(start, seed):
    """It is given the answer as its start, and so a short warm-up."""
    stream = np.random.RandomState(seed)
    walkers = np.log(start) + 0.02 * stream.standard_normal((PEER_WALKERS, len(start)))
    sampler = emcee.EnsembleSampler(*walkers.shape, log_density, moves=emcee.moves.DEMove())
    began = time.perf_counter()
    sampler.run_mcmc(emcee.State(walkers, random_state=stream.get_state()), PEER_STEPS)
    seconds, chain = time.perf_counter() - began, np.exp(sampler.get_chain(discard=PEER_WARM_UP))
    ess = chain[..., 0].size / emcee.autocorr.integrated_time(chain, tol=0).max()
    return seconds, ess, chain.mean(axis=(0, 1))


def sampling(task):
    rows, means = {"`MCMC()`": [], "emcee, DE moves, `odeint`": []}, []
    for seed in SEEDS:
        began = time.perf_counter()
        table = uq.fit(task, uq.MCMC(), seed).table()
        rows["`MCMC()`"].append((time.perf_counter() - began, table["ess"].min()))
        *theirs, mean = peer(table["estimate"].to_numpy(), seed)
        rows["emcee, DE moves, `odeint`"].append(theirs)
        means.append(np.abs((mean - table["estimate"]) / table["sd"]).max())

    theta = table["estimate"].to_numpy()
    ours = task.model.simulate(dict(zip(task.model.parameters, theta, strict=False)))
    exact = solve(theta, rtol=1e-13, atol=1e-13, mxstep=10**5)
    errors = [
        np.abs(each / exact - 1).max() for each in (ours.to_dataarray().values.T, solve(theta))
    ]
    speeds = [np.median([ess / seconds for seconds, ess in each]) for each in rows.values()]
    print("| Sampler | Solver's error | Seconds | Least ESS | ESS per second | Ratio |")
    print("|---|---:|---:|---:|---:|---:|")
    for (name, each), error, speed in zip(rows.items(), errors, speeds, strict=True):
        seconds, ess = np.median(each, axis=0)
        figures = (
            f"{error:.1e} | {seconds:.2f} | {ess:,.0f} | {speed:,.0f} | {speeds[0] / speed:,.0f}"
        )
        print(f"| {name} | {figures} |")
    print(f"\nThe two agree on every mean within {max(means):.2f} sd.\n")


def refitting(task, n=1000, looped=50):
    began = time.perf_counter()
    fit = uq.fit(task, uq.Bootstrap(n=n), seed=1)
    ours = (time.perf_counter() - began) / n

    theta, start = fit.table()["estimate"].to_numpy(), lmfit.create_params(**fit.estimates)
    noise = theta[6:] * np.random.default_rng(1).standard_normal((looped, *PELTS.shape))

    def misses(values, logs):
        return (np.log(solve(np.array(list(values.valuesdict().values())))) - logs) / theta[6:]

    began = time.perf_counter()
    for logs in np.log(solve(theta)) + noise:
        lmfit.minimize(misses, start, args=(logs,))
    theirs = (time.perf_counter() - began) / looped
    print("| Refits of the bootstrap | ms each | Ratio |\n|---|---:|---:|")
    print(f"| `Bootstrap()` | {1e3 * ours:.2f} | 1 |")
    print(f"| lmfit over `odeint`, one by one | {1e3 * theirs:.1f} | {theirs / ours:.0f} |")


if __name__ == "__main__":
    task = problem()
    uq.fit(task, uq.LeastSquares(starts=1))  # compiles the model, and loads the libraries
    sampling(task)
    refitting(task)
