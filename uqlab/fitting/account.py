"""How a fit was made, in sentences for a paper's Methods, with their references."""

import re
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

from uqlab.core.wording import listing, plural
from uqlab.fitting import stored
from uqlab.results.result import Result

# By the words that cite them.
REFERENCES = {
    "Akaike 1974": "Akaike H (1974). A new look at the statistical model identification. IEEE "
    "Transactions on Automatic Control 19:716-723. doi:10.1109/TAC.1974.1100705",
    "Andrianakis et al. 2015": "Andrianakis I, Vernon IR, McCreesh N, McKinley TJ, Oakley JE, "
    "Nsubuga RN, Goldstein M, White RG (2015). Bayesian history matching of complex infectious "
    "disease models using emulation: a tutorial and a case study on HIV in Uganda. PLOS "
    "Computational Biology 11:e1003968. doi:10.1371/journal.pcbi.1003968",
    "Au and Beck 2001": "Au SK, Beck JL (2001). Estimation of small failure probabilities in high "
    "dimensions by subset simulation. Probabilistic Engineering Mechanics 16:263-277.",
    "Bock 1983": "Bock HG (1983). Recent advances in parameter identification techniques for "
    "O.D.E. In: Numerical Treatment of Inverse Problems in Differential and Integral Equations. "
    "Birkhäuser, 95-121.",
    "Bracher et al. 2021": "Bracher J, Ray EL, Gneiting T, Reich NG (2021). Evaluating epidemic "
    "forecasts in an interval format. PLOS Computational Biology 17:e1008618. "
    "doi:10.1371/journal.pcbi.1008618",
    "Coleman and Li 1996": "Coleman TF, Li Y (1996). An interior trust region approach for "
    "nonlinear minimization subject to bounds. SIAM Journal on Optimization 6:418-445. "
    "doi:10.1137/0806023",
    "Craig et al. 1997": "Craig PS, Goldstein M, Seheult AH, Smith JA (1997). Pressure matching "
    "for hydrocarbon reservoirs: a case study in the use of Bayes linear strategies for large "
    "computer experiments. In: Case Studies in Bayesian Statistics, volume 3. Springer, 37-93.",
    "Cramer et al. 2022": "Cramer EY et al. (2022). Evaluation of individual and ensemble "
    "probabilistic forecasts of COVID-19 mortality in the United States. Proceedings of the "
    "National Academy of Sciences 119:e2113561119. doi:10.1073/pnas.2113561119",
    "Duane et al. 1987": "Duane S, Kennedy AD, Pendleton BJ, Roweth D (1987). Hybrid Monte Carlo. "
    "Physics Letters B 195:216-222. doi:10.1016/0370-2693(87)91197-X",
    "Efron 1979": "Efron B (1979). Bootstrap methods: another look at the jackknife. Annals of "
    "Statistics 7:1-26. doi:10.1214/aos/1176344552",
    "Foreman-Mackey et al. 2013": "Foreman-Mackey D, Hogg DW, Lang D, Goodman J (2013). emcee: the "
    "MCMC hammer. Publications of the Astronomical Society of the Pacific 125:306-312. "
    "doi:10.1086/670067",
    "Gneiting and Raftery 2007": "Gneiting T, Raftery AE (2007). Strictly proper scoring rules, "
    "prediction, and estimation. Journal of the American Statistical Association 102:359-378. "
    "doi:10.1198/016214506000001437",
    "Hansen 1982": "Hansen LP (1982). Large sample properties of generalized method of moments "
    "estimators. Econometrica 50:1029-1054. doi:10.2307/1912775",
    "Kallioinen et al. 2024": "Kallioinen N, Paananen T, Bürkner PC, Vehtari A (2024). Detecting "
    "and diagnosing prior and likelihood sensitivity with power-scaling. Statistics and Computing "
    "34:57. doi:10.1007/s11222-023-10366-5",
    "Kass and Steffey 1989": "Kass RE, Steffey D (1989). Approximate Bayesian inference in "
    "conditionally independent hierarchical models (parametric empirical Bayes models). Journal of "
    "the American Statistical Association 84:717-726. doi:10.1080/01621459.1989.10478825",
    "Kleppe 2019": "Kleppe TS (2019). Dynamically rescaled Hamiltonian Monte Carlo for Bayesian "
    "hierarchical models. Journal of Computational and Graphical Statistics 28:493-507.",
    "McFadden 1989": "McFadden D (1989). A method of simulated moments for estimation of discrete "
    "response models without numerical integration. Econometrica 57:995-1026. doi:10.2307/1913621",
    "Modrák et al. 2023": "Modrák M et al. (2023). Simulation-based calibration checking for "
    "Bayesian computation: the choice of test quantities shapes sensitivity. Bayesian Analysis. "
    "doi:10.1214/23-BA1404",
    "Moré and Sorensen 1983": "Moré JJ, Sorensen DC (1983). Computing a trust region step. SIAM "
    "Journal on Scientific and Statistical Computing 4:553-572. doi:10.1137/0904038",
    "Newville et al. 2014": "Newville M, Stensitzki T, Allen DB, Ingargiola A (2014). LMFIT: "
    "non-linear least-square minimization and curve-fitting for Python. Zenodo. "
    "doi:10.5281/zenodo.11813",
    "Parno and Marzouk 2018": "Parno MD, Marzouk YM (2018). Transport map accelerated Markov chain "
    "Monte Carlo. SIAM/ASA Journal on Uncertainty Quantification 6:645-682. doi:10.1137/17M1134640",
    "Raue et al. 2009": "Raue A, Kreutz C, Maiwald T, Bachmann J, Schilling M, Klingmüller U, "
    "Timmer J (2009). Structural and practical identifiability analysis of partially observed "
    "dynamical models by exploiting the profile likelihood. Bioinformatics 25:1923-1929. "
    "doi:10.1093/bioinformatics/btp358",
    "Säilynoja et al. 2022": "Säilynoja T, Bürkner PC, Vehtari A (2022). Graphical test for "
    "discrete uniformity and its applications in goodness-of-fit evaluation and multiple sample "
    "comparison. Statistics and Computing 32:32. doi:10.1007/s11222-022-10090-6",
    "Schwarz 1978": "Schwarz G (1978). Estimating the dimension of a model. Annals of Statistics "
    "6:461-464. doi:10.1214/aos/1176344136",
    "Talts et al. 2018": "Talts S, Betancourt M, Simpson D, Vehtari A, Gelman A (2018). Validating "
    "Bayesian inference algorithms with simulation-based calibration. arXiv:1804.06788",
    "ter Braak 2006": "ter Braak CJF (2006). A Markov chain Monte Carlo version of the genetic "
    "algorithm Differential Evolution: easy Bayesian computing for real parameter spaces. "
    "Statistics and Computing 16:239-249. doi:10.1007/s11222-006-8769-1",
    "Tierney and Kadane 1986": "Tierney L, Kadane JB (1986). Accurate approximations for posterior "
    "moments and marginal densities. Journal of the American Statistical Association 81:82-86. "
    "doi:10.1080/01621459.1986.10478240",
    "Vehtari et al. 2017": "Vehtari A, Gelman A, Gabry J (2017). Practical Bayesian model "
    "evaluation using leave-one-out cross-validation and WAIC. Statistics and Computing "
    "27:1413-1432. doi:10.1007/s11222-016-9696-4",
    "Vehtari et al. 2021": "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner PC (2021). "
    "Rank-normalization, folding, and localization: an improved R-hat for assessing convergence "
    "of MCMC. Bayesian Analysis 16:667-718. doi:10.1214/20-BA1221",
    "Vernon et al. 2010": "Vernon I, Goldstein M, Bower RG (2010). Galaxy formation: a Bayesian "
    "uncertainty analysis. Bayesian Analysis 5:619-669. doi:10.1214/10-BA524",
    "Wilson 1927": "Wilson EB (1927). Probable inference, the law of succession, and statistical "
    "inference. Journal of the American Statistical Association 22:209-212. "
    "doi:10.1080/01621459.1927.10502953",
}

SCORING = (
    "Predictions were judged by the weighted interval score (WIS; Bracher et al. 2021), relative "
    "to that of a naive forecast and averaged geometrically over the columns of data."
)
NAIVE_FORECAST = (
    "That forecast repeats the last fitted value or cycle, and adds past changes with random signs "
    "(after Cramer et al. 2022)."
)

_TRUST_REGION = "(Moré and Sorensen 1983; Coleman and Li 1996)"
_SCORING = f"by Fisher scoring in a trust region {_TRUST_REGION}"
_LAPLACE = "the latent values integrated out by Laplace's method (Tierney and Kadane 1986)"
_ALGORITHMS = {
    "Laplace's method": f"maximum likelihood, with {_LAPLACE}",
    "Laplace's method with priors": f"the mode of the posterior density, with {_LAPLACE}",
    "least squares": "iteratively reweighted least squares, with a trust-region Gauss–Newton "
    f"search {_TRUST_REGION}",
    "maximum likelihood": f"maximum likelihood, {_SCORING}",
    "maximum a posteriori": f"the mode of the posterior density, {_SCORING}",
    "bootstrap": "least squares and the bootstrap (Efron 1979)",
    "multiple shooting": "least squares with multiple shooting (Bock 1983)",
    "MCMC": "Markov chain Monte Carlo",
    "emcee": "Markov chain Monte Carlo",
    "simulated moments": "the method of simulated moments",
}


class Account(NamedTuple):
    methods: list[str]
    references: list[str]


def with_references(sentences: Iterable[str]) -> Account:
    """With the works that they cite."""
    methods = [text for text in sentences if text]
    whole = " ".join(methods)
    return Account(methods, [work for words, work in REFERENCES.items() if words in whole])


def used_priors(fit: Result) -> bool:
    return "trace" in fit.dataset or "curvature of the priors" in fit.settings["how"]


def fit_methods(fit: Result) -> list[str]:
    """What belongs to this method comes first, in one piece. The others may be empty."""
    course = " ".join(filter(None, [fit.settings["how"], _convergence(fit), _predictions(fit)]))
    return [
        f"The fit of {_extent(fit)} was made by {_algorithm(fit)}. {course}",
        _holdout(fit),
        _likelihood(fit),
        _priors(fit),
    ]


def comparison_methods(fits: Sequence[Result]) -> list[str]:
    """For several fits of one problem, with each thing said once."""
    algorithms = dict.fromkeys(map(_algorithm, fits))
    names = [re.sub(", (with a trust|by Fisher scoring).*", "", text) for text in algorithms]
    ways = "; by ".join(names) if "," in "".join(names) else listing(names)
    return [
        f"The fit of {_extent(fits[0])} was made by {ways}.",
        f"Searches used a trust region {_TRUST_REGION}." if names != [*algorithms] else "",
        "Two methods count as agreeing if neither's estimate lies outside the other's interval.",
        _holdout(fits[0]),
        *dict.fromkeys(map(_likelihood, fits)),
        *dict.fromkeys(map(_priors, fits)),
    ]


def _algorithm(fit: Result) -> str:
    name = fit.settings["method"]
    if minimiser := re.fullmatch("lmfit's (.+)", name):
        return f"least squares, with the {minimiser[1]} method of lmfit (Newville et al. 2014)"
    return str(_ALGORITHMS.get(name, name))


def _extent(fit: Result) -> str:
    """As in "3 parameters to 40 observations"."""
    counts = plural(stored.outer_count(fit.dataset), "parameter")
    if latent := int(stored.is_latent(fit.dataset).sum()):
        counts += f" and {plural(latent, 'latent value')}"
    return f"{counts} to {plural(int((~fit.dataset['observation_held_out']).sum()), 'observation')}"


def _holdout(fit: Result) -> str:
    count = int(fit.dataset["observation_held_out"].sum())
    if not count:
        return ""
    text = f"The hold-out, which was only predicted, had {plural(count, 'observation')}."
    return f"{text} {SCORING} {NAIVE_FORECAST}"


def _likelihood(fit: Result) -> str:
    columns: dict[str, list[str]] = {}
    for column, words in fit.settings.get("noise", {}).items():
        columns.setdefault(words, []).append(column)
    if not columns or fit.settings["log_likelihood"] is None:
        return ""
    terms = [f"{words} for {listing(names)}" for words, names in columns.items()]
    errors = "independent"
    if any("autocorrelation" in words for words in columns):
        errors = "independent but for their autocorrelation, an AR(1) in continuous time"
    return f"The likelihood takes the errors as {errors}: {'; '.join(terms)}."


def _priors(fit: Result) -> str:
    if not used_priors(fit):
        return ""
    names: dict[str, list[str]] = {}
    varying = fit.settings.get("varying", {}).values()
    of_sds = {entry["sd"]: entry.get("sd_prior") for entry in varying}
    for name in compress(stored.fitted_names(fit.dataset), ~stored.is_latent(fit.dataset)):
        prior = of_sds.get(name) or fit.description.parameter(name).get(
            "distribution", "none given"
        )
        names.setdefault("flat" if prior == "none given" else prior, []).append(name)
    terms = [f"{listing(group)}: {prior}" for prior, group in names.items()]
    return f"The priors were as follows. {'; '.join(terms)}." if terms else ""


def _convergence(fit: Result) -> str:
    verdict = "converged" if fit.settings["converged"] else "did not converge"
    subject = "sampler" if "trace" in fit.dataset else "search"
    return f"The {'calibration' if 'wave_runs' in fit.dataset else subject} {verdict}."


def _predictions(fit: Result) -> str:
    if "moment_used" in fit.dataset:
        return ""
    how = "runs at the draws" if "sample" in fit.dataset else "the delta method"
    if "wave_runs" in fit.dataset:
        how = "the emulator at the draws"
    return f"Intervals of the fitted values are from {how}; prediction intervals add the noise."
