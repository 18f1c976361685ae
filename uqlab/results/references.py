"""The works that sections on uncertainty, sensitivity and dynamics cite, in full."""

import re
from collections.abc import Iterable

# By their citations, less any brackets.
WORKS = {
    "Blatman and Sudret 2011": (
        "Blatman G, Sudret B (2011). Adaptive sparse polynomial chaos expansion based on least "
        "angle regression. Journal of Computational Physics 230:2345-2367. "
        "doi:10.1016/j.jcp.2010.12.021"
    ),
    "Borgonovo 2007": (
        "Borgonovo E (2007). A new uncertainty importance measure. Reliability Engineering & "
        "System Safety 92:771-784. doi:10.1016/j.ress.2006.04.015"
    ),
    "Breda, Maset and Vermiglio 2005": (
        "Breda D, Maset S, Vermiglio R (2005). Pseudospectral differencing methods for "
        "characteristic roots of delay differential equations. SIAM Journal on Scientific "
        "Computing 27:482-495. doi:10.1137/030601600"
    ),
    "Campolongo, Cariboni and Saltelli 2007": (
        "Campolongo F, Cariboni J, Saltelli A (2007). An effective screening design for "
        "sensitivity analysis of large models. Environmental Modelling & Software 22:1509-1518. "
        "doi:10.1016/j.envsoft.2006.10.004"
    ),
    "Goda 2021": (
        "Goda T (2021). A simple algorithm for global sensitivity analysis with Shapley effects. "
        "Reliability Engineering & System Safety 213:107702. doi:10.1016/j.ress.2021.107702"
    ),
    "Jansen 1999": (
        "Jansen MJW (1999). Analysis of variance designs for model output. Computer Physics "
        "Communications 117:35-43. doi:10.1016/S0010-4655(98)00154-4"
    ),
    "Keller 1977": (
        "Keller HB (1977). Numerical solution of bifurcation and nonlinear eigenvalue problems. "
        "In Rabinowitz PH (ed), Applications of Bifurcation Theory. Academic Press, 359-384."
    ),
    "Marino et al. 2008": (
        "Marino S, Hogue IB, Ray CJ, Kirschner DE (2008). A methodology for performing global "
        "uncertainty and sensitivity analysis in systems biology. Journal of Theoretical Biology "
        "254:178-196. doi:10.1016/j.jtbi.2008.04.011"
    ),
    "McKay, Beckman and Conover 1979": (
        "McKay MD, Beckman RJ, Conover WJ (1979). A comparison of three methods for selecting "
        "values of input variables in the analysis of output from a computer code. Technometrics "
        "21:239-245. doi:10.1080/00401706.1979.10489755"
    ),
    "Morris 1991": (
        "Morris MD (1991). Factorial sampling plans for preliminary computational experiments. "
        "Technometrics 33:161-174. doi:10.1080/00401706.1991.10484804"
    ),
    "Owen 2014": (
        "Owen AB (2014). Sobol' indices and Shapley value. SIAM/ASA Journal on Uncertainty "
        "Quantification 2:245-251. doi:10.1137/130936233"
    ),
    "Pianosi and Wagener 2018": (
        "Pianosi F, Wagener T (2018). Distribution-based sensitivity analysis from a generic "
        "input-output sample. Environmental Modelling & Software 108:197-207. "
        "doi:10.1016/j.envsoft.2018.07.019"
    ),
    "Plischke, Borgonovo and Smith 2013": (
        "Plischke E, Borgonovo E, Smith CL (2013). Global sensitivity measures from given data. "
        "European Journal of Operational Research 226:536-550. doi:10.1016/j.ejor.2012.11.047"
    ),
    "Saltelli 2002": (
        "Saltelli A (2002). Making best use of model evaluations to compute sensitivity indices. "
        "Computer Physics Communications 145:280-297. doi:10.1016/S0010-4655(02)00280-1"
    ),
    "Saltelli et al. 2010": (
        "Saltelli A, Annoni P, Azzini I, Campolongo F, Ratto M, Tarantola S (2010). Variance based "
        "sensitivity analysis of model output. Design and estimator for the total sensitivity "
        "index. Computer Physics Communications 181:259-270. doi:10.1016/j.cpc.2009.09.018"
    ),
    "Oakley and O'Hagan 2004": (
        "Oakley JE, O'Hagan A (2004). Probabilistic sensitivity analysis of complex models: a "
        "Bayesian approach. Journal of the Royal Statistical Society B 66:751-769. "
        "doi:10.1111/j.1467-9868.2004.05304.x"
    ),
    "Rasmussen and Williams 2006": (
        "Rasmussen CE, Williams CKI (2006). Gaussian Processes for Machine Learning. MIT Press."
    ),
    "Saltelli, Tarantola and Chan 1999": (
        "Saltelli A, Tarantola S, Chan KPS (1999). A quantitative model-independent method for "
        "global sensitivity analysis of model output. Technometrics 41:39-56. "
        "doi:10.1080/00401706.1999.10485594"
    ),
    "Sobol' 2001": (
        "Sobol' IM (2001). Global sensitivity indices for nonlinear mathematical models and their "
        "Monte Carlo estimates. Mathematics and Computers in Simulation 55:271-280. "
        "doi:10.1016/S0378-4754(00)00270-6"
    ),
    "Sobol' and Kucherenko 2009": (
        "Sobol' IM, Kucherenko S (2009). Derivative based global sensitivity measures and their "
        "link with global sensitivity indices. Mathematics and Computers in Simulation "
        "79:3009-3017. doi:10.1016/j.matcom.2009.01.023"
    ),
    "Strong, Oakley and Brennan 2014": (
        "Strong M, Oakley JE, Brennan A (2014). Estimating multiparameter partial expected value "
        "of perfect information from a probabilistic sensitivity analysis sample: a nonparametric "
        "regression approach. Medical Decision Making 34:311-326. doi:10.1177/0272989X13505910"
    ),
    "Tarantola, Gatelli and Mara 2006": (
        "Tarantola S, Gatelli D, Mara TA (2006). Random balance designs for the estimation of "
        "first order global sensitivity indices. Reliability Engineering & System Safety "
        "91:717-727. doi:10.1016/j.ress.2005.06.003"
    ),
}


def cited_in(methods: Iterable[str]) -> list[str]:
    """The works that these sentences cite, as "(Morris 1991)" or as "Morris (1991)"."""
    text = re.sub("[()]", "", " ".join(methods))
    return [work for citation, work in WORKS.items() if citation in text]


def with_design_cited(draws: str) -> str:
    """The words on where draws came from, as a result's settings have them."""
    return draws.replace("Latin hypercube", "Latin hypercube (McKay, Beckman and Conover 1979)")
