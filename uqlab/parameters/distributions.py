"""Distributions with named arguments, on top of `scipy.stats`.

The numbers are checked on first use, not on construction, so that the error can name the
parameter that the distribution belongs to.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import ClassVar, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from uqlab.core.errors import ModelError
from uqlab.core.numbers import Array, is_number
from uqlab.parameters.conditional import Conditional

WIDTH_95 = 2 * NormalDist().inv_cdf(0.975)


class ScipyFamily(Protocol):
    name: str


class ScipyDistribution(Protocol):
    """What uqlab uses of a frozen `scipy.stats` distribution."""

    dist: ScipyFamily
    args: tuple[float, ...]
    kwds: dict[str, float]

    def support(self) -> tuple[float, float]: ...
    def median(self) -> float: ...
    def cdf(self, x: ArrayLike) -> Array: ...
    def sf(self, x: ArrayLike) -> Array: ...
    def ppf(self, q: ArrayLike) -> Array: ...
    def isf(self, q: ArrayLike) -> Array: ...
    def logpdf(self, x: ArrayLike) -> Array: ...


def _scipy(family: str, *args: float, **keywords: float) -> ScipyDistribution:
    from scipy import stats

    return getattr(stats, family)(*args, **keywords)


class Distribution:
    """A distribution of one number, given by one of the sets of arguments in `_forms`."""

    _forms: ClassVar[tuple[tuple[str, ...], ...]]

    def __init__(self, *positional: float, **arguments: float | Sequence[float]) -> None:
        # Only where the order is beyond doubt may the names be left out.
        in_order = self._forms[0] if self._forms[0][0] == "low" else ()
        given = dict(zip(in_order, positional, strict=False)) | arguments
        no_repeats = len(given) == len(positional) + len(arguments)
        if not (no_repeats and set(given) in map(set, self._forms)):
            name = type(self).__name__
            ways = " or ".join(f"{name}({'=, '.join(form)}=)" for form in self._forms)
            raise ModelError(f"{name} needs its arguments by name; write {ways}.", name)
        self._arguments = given

    def __repr__(self) -> str:
        listed = ", ".join(
            f"{name}={value:.6g}" if is_number(value) else f"{name}={value!r}"
            for name, value in self._arguments.items()
        )
        return f"{type(self).__name__}({listed})"

    @property
    def given_arguments(self) -> dict[str, float | Sequence[float]]:
        """By name, as they were given."""
        return dict(self._arguments)

    @cached_property
    def scipy(self) -> ScipyDistribution:
        """The same distribution as a frozen `scipy.stats` one."""
        given = dict(self._arguments)
        if "range95" in given:
            pair = given.pop("range95")
            ends = list(pair) if isinstance(pair, Collection) else []
            self._require(len(ends) == 2, "range95=(low, high)")
            given["low"], given["high"] = ends
        numbers = {name: value for name, value in given.items() if is_number(value)}
        self._require(len(numbers) == len(given), "finite numbers")
        if "low" in numbers:
            self._require(numbers["low"] < numbers["high"], "its low end below its high end")
        for name in {"sd", "sigma", "median", "a", "b", "shape", "scale", "rate"} & set(numbers):
            self._require(numbers[name] > 0, f"{name} above 0")
        return self._freeze(numbers)

    def _freeze(self, given: dict[str, float]) -> ScipyDistribution:
        raise NotImplementedError

    def _require(self, condition: bool, need: str) -> None:
        if not condition:
            raise ModelError(f"{self!r} needs {need}.")


class Uniform(Distribution):
    """`Uniform(low, high)`."""

    _forms = (("low", "high"),)

    def _freeze(self, given: dict[str, float]) -> ScipyDistribution:
        return _scipy("uniform", given["low"], given["high"] - given["low"])


class LogUniform(Distribution):
    """`LogUniform(low, high)`: every order of magnitude between them is equally likely."""

    _forms = (("low", "high"),)

    def _freeze(self, given: dict[str, float]) -> ScipyDistribution:
        self._require(given["low"] > 0, "its low end above 0")
        return _scipy("loguniform", given["low"], given["high"])


class Triangular(Distribution):
    """`Triangular(low, mode, high)`."""

    _forms = (("low", "mode", "high"),)

    def _freeze(self, given: dict[str, float]) -> ScipyDistribution:
        low = given["low"]
        mode = given["mode"]
        high = given["high"]
        self._require(low <= mode <= high, "its mode between low and high")
        return _scipy("triang", (mode - low) / (high - low), low, high - low)


class Normal(Distribution):
    """`Normal(mean=, sd=)` or `Normal(range95=(low, high))`."""

    _forms = (("mean", "sd"), ("range95",))

    def _freeze(self, given: dict[str, float]) -> ScipyDistribution:
        if "mean" in given:
            return _scipy("norm", given["mean"], given["sd"])
        low = given["low"]
        high = given["high"]
        return _scipy("norm", (low + high) / 2, (high - low) / WIDTH_95)


class LogNormal(Distribution):
    """`LogNormal(median=, sigma=)`, `LogNormal(mean=, sd=)` or `LogNormal(range95=(low, high))`.

    `sigma` is the standard deviation of the natural logarithm. The others describe the value.
    """

    _forms = (("median", "sigma"), ("mean", "sd"), ("range95",))

    def _freeze(self, given: dict[str, float]) -> ScipyDistribution:
        if "median" in given:
            median = given["median"]
            sigma = given["sigma"]
        elif "mean" in given:
            self._require(given["mean"] > 0, "mean above 0")
            variance_ratio = 1 + (given["sd"] / given["mean"]) ** 2
            median = given["mean"] / math.sqrt(variance_ratio)
            sigma = math.sqrt(math.log(variance_ratio))
        else:
            low = given["low"]
            high = given["high"]
            self._require(low > 0, "its low end above 0")
            median = math.sqrt(low * high)
            sigma = math.log(high / low) / WIDTH_95
        return _scipy("lognorm", sigma, scale=median)


class Beta(Distribution):
    """`Beta(a=, b=)` or `Beta(mean=, sd=)`, on 0 to 1."""

    _forms = (("a", "b"), ("mean", "sd"))

    def _freeze(self, given: dict[str, float]) -> ScipyDistribution:
        if "a" in given:
            return _scipy("beta", given["a"], given["b"])
        mean = given["mean"]
        size = mean * (1 - mean) / given["sd"] ** 2 - 1
        self._require(size > 0, "a mean between 0 and 1, and sd² below mean × (1 - mean)")
        return _scipy("beta", mean * size, (1 - mean) * size)


class Gamma(Distribution):
    """`Gamma(shape=, scale=)`, `Gamma(shape=, rate=)` or `Gamma(mean=, sd=)`."""

    _forms = (("shape", "scale"), ("shape", "rate"), ("mean", "sd"))

    def _freeze(self, given: dict[str, float]) -> ScipyDistribution:
        if "shape" in given:
            return _scipy("gamma", given["shape"], scale=given.get("scale") or 1 / given["rate"])
        mean = given["mean"]
        sd = given["sd"]
        self._require(mean > 0, "mean above 0")
        return _scipy("gamma", (mean / sd) ** 2, scale=sd**2 / mean)


class Dirichlet:
    """Shares that sum to 1: `Dirichlet({"young": 20, "old": 60})`.

    The keys are parameter names, and each of those parameters takes this object as its prior.
    The values are concentrations, such as the counts in a survey.
    """

    def __init__(self, concentrations: Mapping[str, float] | None = None, **named: float) -> None:
        if named or not isinstance(concentrations, Mapping) or len(concentrations) < 2:
            raise ModelError(
                "Dirichlet needs two or more shares by parameter name; "
                "write Dirichlet({'young': 20, 'old': 60})."
            )
        for name, value in concentrations.items():
            if not is_number(value) or value <= 0:
                raise ModelError(
                    f"The Dirichlet concentration of {name!r} must be above 0, but is {value!r}."
                )
        self.concentrations = {name: float(value) for name, value in concentrations.items()}

    def __repr__(self) -> str:
        return f"Dirichlet({self.concentrations})"

    def marginal(self, name: str) -> ScipyDistribution:
        """The distribution of one share, as a frozen `scipy.stats` one."""
        concentration = self.concentrations[name]
        return _scipy("beta", concentration, sum(self.concentrations.values()) - concentration)


Prior: TypeAlias = Distribution | Dirichlet | Conditional | ScipyDistribution


def log_density_within_support(prior: Distribution | ScipyDistribution, values: Array) -> Array:
    """Common priors are written out, as SciPy's checks of its arguments slow MCMC by half."""
    match prior:
        case Normal():
            return _normal_log_density(values, *prior.scipy.args)
        case LogNormal():
            logs = np.log(values.clip(min=1e-300))
            log_median = math.log(prior.scipy.kwds["scale"])
            return _normal_log_density(logs, log_median, *prior.scipy.args) - logs
        case LogUniform():
            low, high = prior.scipy.args
            return -np.log(values * math.log(high / low))
        case Distribution():
            return prior.scipy.logpdf(values)
    return prior.logpdf(values)


def _normal_log_density(values: Array, mean: float, sd: float) -> Array:
    return -0.5 * ((values - mean) / sd) ** 2 - math.log(math.sqrt(2 * math.pi) * sd)
