"""The waves: run the model, emulate it, rule out what cannot match, and choose the next runs.

Craig, Goldstein, Seheult and Smith 1997, Case Studies in Bayesian Statistics 3:37; Vernon,
Goldstein and Bower 2010, Bayesian Anal 5:619, doi:10.1214/10-BA524; Andrianakis et al. 2015, PLoS
Comput Biol 11:e1003968, doi:10.1371/journal.pcbi.1003968.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import MT19937, RandomState
from scipy import special
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from uqlab.core.numbers import Array
from uqlab.execution.unit_cube import UnitCube
from uqlab.fitting.density import joint_prior
from uqlab.fitting.history_matching.benchmark import Benchmarks
from uqlab.fitting.history_matching.emulated import EmulatedObjective
from uqlab.fitting.history_matching.emulator import (
    Emulated,
    Factors,
    WaveEmulator,
    failure_classifier,
)
from uqlab.fitting.history_matching.frame import Frame
from uqlab.fitting.history_matching.particles import Prior, below, tempered
from uqlab.fitting.history_matching.region import DOUBT, Benchmark, Region, Trust, Wave
from uqlab.fitting.history_matching.simulator import Simulator
from uqlab.fitting.prior import JointPrior
from uqlab.fitting.problem.reporting import reporting_parameters
from uqlab.fitting.target import Target

SAMPLE = 500  # points that stand for the region
STEERING_SAMPLE = 250
STEERING_POWER = 0.5  # of the likelihood, so that runs also cover the posterior's tails
LOST = 1e-4  # the share of a normal posterior that the waves may rule out
FEWEST_RUNS = 6  # that an emulator is fitted to
MOST_RUNS = 1000
EXACT = 0.2  # the length of an error of all observations, in sds of the noise, that ends the waves
SAME_SIZE = 10  # waves, after which each is half as large again
HELD_OUT_WEIGHT = 0.01
CHECK_RUNS = 8  # with which the budget ends, at draws from the posterior
FEWEST_CHECKS = 3


class Summary(NamedTuple):
    """Of one wave."""

    runs: int  # points, each of which is run in every experiment
    failed: int
    share_left: float  # of the prior
    q2: float
    coverage: float
    error: float  # of a typical prediction in the region that it began with, in sds of the noise


class Matching:
    """The state of a history match. `sample` has draws from the prior within the region left."""

    def __init__(
        self,
        target: Target,
        objective: EmulatedObjective,
        simulator: Simulator,
        wave_size: int,
        seed: int,
    ) -> None:
        problem = target.problem
        self.target = target
        self.comparison = objective.comparison
        self.simulator = simulator
        self.region = objective.region
        self.waves = self.region.waves
        self.summaries: list[Summary] = []
        self.prior = Prior(JointPrior(problem.estimated, problem.held))
        self.prior_with_scales = Prior(joint_prior(problem))
        self.is_full = False  # whether the last emulator could take no more runs
        self.check_error = 0.0  # see `_check`
        self._benchmarks = Benchmarks(objective, objective.discrepancy, simulator)
        self._rng = np.random.default_rng([seed, 3])
        self.random = RandomState(MT19937([seed, 4]))
        self._count = len(problem.estimated)
        self.sample = target.sample_prior(max(SAMPLE, 2 * wave_size), self._rng)[:, : self._count]
        self._share = 1.0
        self._wave_size = wave_size
        # The likelihood of one run of a random model says little of the emulator.
        self._check_runs = 0 if problem.model.stochastic else CHECK_RUNS
        self._steered: Array | None = None  # the sample from which the last runs were steered
        observations = problem.observations
        reporting = reporting_parameters(observations.rows, observations.noise)
        of_noise = [name for name in observations.noise_parameters if name not in reporting]
        self._inputs = np.flatnonzero(~np.isin(list(problem.estimated), of_noise))

    def run(self) -> None:
        """Until the budget ends, or an emulator has foretold a whole wave of runs."""
        simulator = self.simulator
        wave_size = self._wave_size
        spare = simulator.affordable - self._check_runs
        self._first_runs(min(wave_size, max(spare, self._count + FEWEST_RUNS)))
        while True:
            # Threads would make the next runs depend on the machine, and so miss a checkpoint.
            with threadpool_limits(1):
                is_last = not simulator.affordable or self._foretold_last_runs()
                self._add_wave()
                spare = simulator.affordable - self._check_runs
                if is_last:
                    return
                if self.is_full or spare <= self._check_runs / 2:
                    break
                if len(self.waves) >= SAME_SIZE:
                    wave_size = max(wave_size, min(wave_size + wave_size // 2, SAMPLE // 2))
                size = spare if spare < 1.5 * wave_size else wave_size
                points = self._next_points(size, spare / wave_size)
            simulator.run(points, len(self.waves))
        if self._check_runs:
            self._check(self._check_runs if self.is_full else simulator.affordable)

    def prior_sample(self, size: int) -> Array:
        """Of the parameters and the scales."""
        return self.target.sample_prior(size, self._rng)

    def posterior_sample(self, size: int, power: float, margin: float) -> Array:
        """Of the parameters and the scales, with the likelihood to this power."""
        start = self.prior_sample(size)
        start[:, : self._count] = np.resize(self.sample, (size, self._count))
        cost = partial(self.region.misfit, margin=margin)
        return tempered(start, self.prior_with_scales, cost, power, self.random).points

    def _first_runs(self, size: int) -> None:
        """The parameters' own values and a Latin hypercube, which is extended if too many fail."""
        simulator = self.simulator
        estimated = dict(self.target.problem.estimated)
        cube = UnitCube(estimated)
        ends = np.array(
            [prior.quantile(np.array([1e-3, 1 - 1e-3])) for prior in estimated.values()]
        )
        start = np.clip([prior.value for prior in estimated.values()], *ends.T)[None]
        while (~simulator.failed).sum() < FEWEST_RUNS:
            size = min(size, simulator.affordable)
            if not size or (len(simulator.points) and simulator.failed.all()):
                raise simulator.too_few_error()
            earlier = dict(zip(estimated, np.vstack([simulator.points, start]).T, strict=True))
            theta = cube.design(size - len(start), self._rng, earlier)
            simulator.run(np.vstack([start, np.column_stack([*theta.values()])]), 0)
            start = start[:0]

    def _check(self, size: int) -> None:
        """A last wave at draws from the posterior, whose log-likelihoods the emulator foretells.

        An emulator can be surer than it should be, which only new runs show. The `check_error` is
        the sd of its errors. To first order, no posterior mean is further than so many sds from the
        model's own, since the shift is a covariance with those errors (Cauchy and Schwarz).
        The emulator is not fitted again, as the posterior would then be that of an unchecked one.
        """
        simulator = self.simulator
        comparison = self.comparison
        with threadpool_limits(1):
            sample = self._steer(size)
            costs = self.region.misfit(sample, DOUBT)
        # Gumbel noise draws without replacement, by the power of the likelihood that is missing.
        keys = (1 - STEERING_POWER) * costs - self._rng.gumbel(size=len(costs))
        chosen = np.argsort(keys)[:size]
        wave = self.waves[-1]
        points, scales = wave.split(sample[chosen])
        simulator.run(points, len(self.waves))
        with threadpool_limits(1):
            ran = ~simulator.failed[-size:] & np.isfinite(costs[chosen])
            if ran.sum() >= FEWEST_CHECKS:
                runs = Emulated.exact(simulator.predictions[comparison.rows, -size:][:, ran])
                exact = comparison.marginal(runs, wave.factors, points[ran], scales[:, ran])
                errors = (exact + costs[chosen][ran]).clip(min=-1e6)  # the data may be impossible
                self.check_error = float(errors.std(ddof=1))
        failed = int(simulator.failed[-size:].sum())
        self.summaries.append(self.summaries[-1]._replace(runs=size, failed=failed))

    def _foretold_last_runs(self) -> bool:
        """Whether the last emulator, before it had seen them, was as good as the model itself."""
        if not self.waves:
            return False
        wave = self.waves[-1]
        simulator = self.simulator
        is_new = simulator.waves == len(self.waves)
        ran = is_new & ~simulator.failed
        if not ran.any() or (wave.classifier and (is_new & simulator.failed).any()):
            return False
        rows = self.comparison.rows
        errors = wave.emulate(simulator.points[ran]).mean - simulator.predictions[rows][:, ran]
        sd = np.minimum(wave.benchmark.sd, self._benchmarks.best().sd)[rows, None]
        return bool(((errors / sd) ** 2).sum(axis=0).mean() < EXACT**2)

    def _add_wave(self) -> None:
        is_new = self.simulator.waves == len(self.waves)
        wave = self._fitted_wave(self.sample, is_new, trusted=0.8)
        self.is_full = len(wave.emulator.surrogate.points) >= MOST_RUNS
        self.region.focus = self._focus(wave)
        error = self._typical_error(wave, self.sample)
        cost = Region([*self.waves, wave]).implausibility
        subset = below(self.sample, self.prior, cost, self._margin(), self.random)
        self.sample = subset.points
        self._share *= subset.share
        self.waves.append(replace(wave, level=subset.level))
        self.summaries.append(
            Summary(
                int(is_new.sum()),
                int((is_new & self.simulator.failed).sum()),
                self._share,
                *wave.emulator.validation,
                error,
            )
        )

    def _focus(self, wave: Wave) -> Wave | None:
        """An emulator of the part to which the last runs were steered, if it beats this wave's."""
        sample = self._steered
        if sample is None or np.median(wave.squared_error(wave.emulate(sample))) < EXACT**2:
            return None
        focus = self._fitted_wave(sample, np.full(len(self.simulator.points), False), trusted=1)

        def variance(candidate: Wave) -> float:
            emulated = candidate.emulate(sample)
            whole = emulated._replace(error=np.hypot(emulated.error, emulated.noise))
            return float(np.median(candidate.squared_error(whole)))

        return focus if variance(focus) < variance(wave) else None

    def _fitted_wave(self, sample: Array, is_wanted: np.ndarray, trusted: float) -> Wave:
        """To the runs in and beside a sample, in coordinates in which that is round.

        It is `trusted` with this share of the sample.
        """
        simulator = self.simulator
        comparison = self.comparison
        frame = Frame.of(sample[:, self._inputs], self.prior.is_positive[self._inputs])
        coordinates = frame.forward(simulator.points[:, self._inputs])
        cloud = frame.forward(sample[:, self._inputs])
        is_near = is_wanted | self._is_near(coordinates, cloud)
        used = np.flatnonzero(is_near & ~simulator.failed)[-MOST_RUNS:]
        best = self._benchmarks.best()
        weights = np.full(len(best.sd), HELD_OUT_WEIGHT)
        weights[comparison.rows] = 1
        noisy = self.target.problem.model.stochastic
        emulator = WaveEmulator.fitted(
            coordinates[used],
            simulator.predictions[: len(best.sd), used],
            best.sd,
            best.least_sd,
            weights,
            noisy,
            int(self._rng.integers(2**32)),
        )
        at_best = Emulated.exact(best.predictions)
        if noisy:
            emulated = emulator.predict(frame.forward(best.point[:, self._inputs]))
            at_best = emulated._replace(lower=emulated.mean, upper=emulated.mean)
        reference = comparison.at_best(at_best.take(comparison.rows), best.point, best.scales)
        wave = Wave(
            comparison,
            self._inputs,
            frame,
            emulator,
            Factors.of(emulator.residuals[:, comparison.rows]),
            failure_classifier(coordinates[is_near], simulator.failed[is_near]),
            Benchmark(best.scales, best.sd, float(reference[0])),
        )
        error = np.quantile(wave.squared_error(wave.emulate(sample)), trusted)
        return replace(wave, trust=Trust(np.linalg.norm(cloud, axis=1).max(), error))

    def _is_near(self, runs: Array, sample: Array) -> np.ndarray:
        """Which runs lie about as near the sample as its points do to each other."""
        gaps = np.sort(cdist(sample[:100], sample[100:]), axis=1)[:, 0]
        distances = cdist(runs, sample).min(axis=1)
        successful = np.sort(distances[~self.simulator.failed])
        reach = max(gaps.max(), 0.7, successful[: FEWEST_RUNS + 2 * self._count][-1])
        return np.asarray(distances <= reach)

    def _margin(self) -> float:
        """The drop in log-likelihood beyond which the share `LOST` of the posterior lies.

        It is half a quantile of chi-squared, or with estimated noise goes by the F distribution.
        """
        likelihood = self.comparison.likelihood
        count = self._count
        margin = special.chdtri(count, LOST) / 2
        for slot in range(len(likelihood.estimated)):
            observations = int(likelihood.rows_of(slot).sum())
            dof = max(observations * (1 - count / likelihood.size), 1)
            ratio = count / dof * special.fdtri(count, dof, 1 - LOST)
            margin = max(margin, observations * ratio / 2)
        return float(margin)

    def _typical_error(self, wave: Wave, sample: Array) -> float:
        emulated = wave.emulate(sample)
        comparison = self.comparison
        size = comparison.size
        variance = wave.benchmark.sd[comparison.rows[:size], None] ** 2 + emulated.noise[:size] ** 2
        return float(np.sqrt(np.median((emulated.error[:size] ** 2 / variance).mean(axis=0))))

    def _next_points(self, size: int, waves_left: float) -> Array:
        """Some fill the region, and the others go to the posterior, as most do in the last waves.

        The first is the emulator's best guess, since a better run lets the next wave rule out more.
        """
        likely = self._steer(size)[:, : self._count]
        steered = round((size - 1) * (0.8 if waves_left < 2.5 else 0.5))
        inputs = self._inputs
        points = np.vstack([self.simulator.points, self._best_guess(likely)])
        for candidates, count in [(likely, steered), (self.sample, size - 1 - steered)]:
            frame = Frame.of(candidates[:, inputs], self.prior.is_positive[inputs])
            taken = frame.forward(points[:, inputs])
            chosen = _farthest(frame.forward(candidates[:, inputs]), taken, count)
            points = np.vstack([points, candidates[chosen]])
        return points[len(self.simulator.points) :]

    def _steer(self, size: int) -> Array:
        """A sample of the widened posterior, from which so many runs can be chosen."""
        sample = self.posterior_sample(max(STEERING_SAMPLE, 2 * size), STEERING_POWER, DOUBT)
        self._steered = sample[:, : self._count]
        return sample

    def _best_guess(self, candidates: Array) -> Array:
        comparison = self.comparison
        mean = comparison.completed(
            self.region.emulate(candidates).mean[comparison.rows], candidates
        )
        densities = comparison.likelihood.pointwise(mean, self.waves[-1].benchmark.scales)
        return candidates[densities.sum(axis=0).argmax()]


def _farthest(candidates: Array, taken: Array, count: int) -> list[int]:
    """A greedy maximin design (Johnson, Moore and Ylvisaker 1990, J Stat Plan Inference 26:131)."""
    distances = cdist(candidates, taken).min(axis=1)
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, cdist(candidates, candidates[chosen[-1:]])[:, 0])
    return chosen
