"""OpenTURNS's sparse chaos and Gaussian process, for uniform inputs."""

import numpy as np
import openturns as ot
from scipy import optimize

ot.Log.Show(ot.Log.NONE)
ot.TBB.Disable()
MAX_CANDIDATES = 700


def chaos_indices(u, y, q):
    """First-order and total indices, exact from the coefficients, for runs in the unit cube.

    LARS and the corrected leave-one-out error pick the terms. The candidates are those of the
    highest degree, in the `q`-norm, that has few enough.
    """
    p = u.shape[1]
    enumeration = ot.HyperbolicAnisotropicEnumerateFunction(p, q)
    size = 1
    for degree in range(1, 15):
        larger = enumeration.getBasisSizeFromTotalDegree(degree)
        if larger > MAX_CANDIDATES:
            break
        size = larger
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * p, enumeration)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        2 * u - 1,
        y[:, None],
        ot.JointDistribution([ot.Uniform()] * p),
        ot.FixedStrategy(basis, size),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    indices = ot.FunctionalChaosSobolIndices(algorithm.getResult())
    first = [indices.getSobolIndex(i) for i in range(p)]
    total = [indices.getSobolTotalIndex(i) for i in range(p)]
    return np.array([first, total])


def gaussian_process(u, y, smooth):
    """The mean of a process with a length scale for each input, by maximum likelihood.

    Its kernel is the squared exponential if the function is `smooth`, and otherwise Matérn 5/2.
    OpenTURNS's default optimiser stops early here, with ten times the squared error on the borehole
    function, so SciPy maximises OpenTURNS's likelihood over the logarithms of the length scales.
    """
    p = u.shape[1]
    kernel = ot.SquaredExponential([1.0] * p) if smooth else ot.MaternModel([1.0] * p, 2.5)
    kernel.setNuggetFactor(1e-8)
    standard = ((y - y.mean()) / y.std())[:, None]
    trend = ot.ConstantBasisFactory(p).build()
    search = ot.GaussianProcessFitter(u, standard, kernel, trend)
    likelihood = search.getReducedLogLikelihoodFunction()
    best = optimize.minimize(
        lambda logs: -likelihood(np.exp(logs))[0] / len(y),
        np.full(p, np.log(p / 6)),
        method="L-BFGS-B",
        bounds=[np.log([0.05, 100])] * p,
        options={"eps": 1e-4, "ftol": 1e-4, "maxfun": 300},
    )
    kernel.setScale(np.exp(best.x))
    fitter = ot.GaussianProcessFitter(u, standard, kernel, trend)
    fitter.setOptimizeParameters(False)
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    mean = regression.getResult().getMetaModel()
    return lambda points: np.array(mean(points))[:, 0]
