import numpy as np
import pytest
from scipy.integrate import solve_ivp

import uqlab as uq

ROBERTSON = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - k*b^2", "c": "k*b^2"}
HIRES = {
    "a": "-1.71*a + 0.43*b + 8.32*c + 0.0007",
    "b": "1.71*a - 8.75*b",
    "c": "-10.03*c + 0.43*d + 0.035*e",
    "d": "8.32*b + 1.71*c - 1.12*d",
    "e": "-1.745*e + 0.43*f + 0.43*g",
    "f": "-k*f*h + 0.69*d + 1.71*e - 0.43*f + 0.69*g",
    "g": "k*f*h - 1.81*g",
    "h": "-k*f*h + 1.81*g",
}
VAN_DER_POL = {"a": "b", "b": "k*(1 - a^2)*b - a"}
CASES = {  # from Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.10
    "Robertson": (ROBERTSON, [1, 0, 0], 3e7, np.append(0, np.geomspace(1e-4, 1e9, 14))),
    "HIRES": (HIRES, [1, 0, 0, 0, 0, 0, 0, 0.0057], 280, np.linspace(0, 321.8122, 12)),
    "van der Pol": (VAN_DER_POL, [2, 0], 1000, np.linspace(0, 2000, 9)),
}


def build(case, **options):
    equations, initial, k, times = CASES[case]
    return uq.ODEModel(
        equations, dict(zip(equations, initial, strict=True)), {"k": k}, times, **options
    )


@pytest.mark.parametrize("case", CASES)
def test_stiff_systems_agree_with_radau_and_need_few_steps(case):
    equations, initial, k, times = CASES[case]
    slopes = eval(
        f"lambda t, k, {', '.join(equations)}: [{', '.join(equations.values())}]".replace("^", "**")
    )
    exact = solve_ivp(
        lambda t, y: slopes(t, k, *y),
        times[[0, -1]],
        initial,
        "Radau",
        times,
        rtol=1e-9,
        atol=1e-20,
    )
    for stiff in (None, True):
        ours = build(case, stiff=stiff, step_limit=5000).simulate().to_dataarray().values
        assert ours == pytest.approx(exact.y, rel=2e-6, abs=1e-18)


def test_the_implicit_method_has_its_order():
    """Of y' = -y cos t, on steps that only max_step sets."""
    times, errors = np.array([0, 2]), []
    for step in (0.2, 0.1):
        model = uq.ODEModel(
            {"y": "-y*cos(t)"}, {"y": 1}, {}, times, stiff=True, rtol=0.5, max_step=step
        )
        errors.append(abs(model.simulate()["y"].values - np.exp(-np.sin(times)))[1:])
    assert (np.log2(errors[0] / errors[1]) > 4.3).all() and errors[1].max() < 1e-7


def test_each_run_gets_its_own_method_whatever_its_neighbours():
    model = uq.ODEModel({"y": "k*(cos(t) - y)"}, {"y": 0}, {"k": 1}, np.linspace(0, 10, 11))
    k, t = np.geomspace(0.1, 1e12, 70)[:, None], model.times
    batch = model.simulate({"k": k[:, 0]})["y"].values
    exact = (k * np.cos(t) + np.sin(t) - k * np.exp(-k * t)) * k / (1 + k**2)
    assert batch == pytest.approx(exact, abs=2e-7)
    assert [model.simulate({"k": k[n, 0]})["y"].values.tolist() for n in (0, 20, 69)] == batch[
        [0, 20, 69]
    ].tolist()
    explicit = uq.ODEModel({"y": "k*(cos(t) - y)"}, {"y": 0}, {"k": 0.1}, t, stiff=False)
    assert explicit.simulate()["y"].values.tolist() == batch[0].tolist()
    with pytest.raises(uq.SimulationError, match="stiff=True"):
        explicit.simulate({"k": 1e9})


def test_a_matrix_that_needs_pivots_is_solved():
    from scipy.linalg import expm

    matrix = np.array([[0, -1e6, 0], [1e6, -3e6, 1], [0, 5, -1]])
    equations = {
        n: " + ".join(f"{v}*{m}" for v, m in zip(row, "abc", strict=True))
        for n, row in zip("abc", matrix, strict=True)
    }
    model = uq.ODEModel(equations, dict.fromkeys("abc", 1), {}, [0, 1, 3], atol=1e-16)
    exact = [expm(matrix * t).sum(axis=1) for t in model.times]
    assert (
        pytest.approx(np.array(exact), rel=1e-6, abs=1e-13)
        == model.simulate().to_dataarray().values.T
    )


def test_stiff_models_have_peaks_plateaus_interventions_and_slopes():
    parameters = {"k": uq.Parameter(1, (0.5, 2)), "fast": 1e7}
    equations = {"x": "k*exp(-t) - 2*x", "y": "fast*(x - y)", "z": "fast*(k - z)"}
    model = uq.ODEModel(equations, dict.fromkeys("xyz", 0), parameters, np.linspace(0, 5, 6))
    summaries = {
        "top": uq.summary.Peak("y"),
        "when": uq.summary.PeakTime("y"),
        "rest": uq.summary.Equilibrium("z"),
    }
    found = uq.SummaryModel(model, summaries).simulate().to_dataarray().values
    assert found == pytest.approx([0.25, np.log(2), 1], rel=1e-5)
    effects = uq.compare_interventions(
        model, uq.Intervention("up", scale={"k": uq.dist.Uniform(2, 3)}, start=2), 40, seed=1
    )
    assert effects.runs["z"][1, :, -1].values == pytest.approx(effects.draws.prod(axis=1).values)
    data = model.simulate({"k": 1.5}).to_pandas().reset_index()
    task = uq.Problem(model, data, observe={"y": uq.noise.Normal("y", 0.01)})
    assert uq.fit(task, uq.LeastSquares(starts=1, sensitivities=True)).estimates[
        "k"
    ] == pytest.approx(1.5)


@pytest.mark.parametrize("rate", ["y^2", "sqrt(1 - t)", "1e9*(y^2 - 0.5)"])
def test_the_implicit_method_does_not_step_over_a_singularity(rate):
    with pytest.raises(uq.SimulationError):
        uq.ODEModel({"y": rate}, {"y": 1}, {}, [0, 2], stiff=True).simulate()


def test_heat_flows_along_a_rod_of_thousands_of_cells():
    """Its start is an eigenvector, and a trace of the fastest one."""
    cells = 2100
    names = ["0", *(f"u{cell}" for cell in range(cells)), "0"]
    equations = {
        name: f"k*({left} - 2*{name} + {right})"
        for left, name, right in zip(names, names[1:], names[2:], strict=False)
    }
    angles = np.pi * np.arange(1, cells + 1) / (cells + 1)
    initial = dict(zip(equations, np.sin(angles) + 1e-9 * np.sin(cells * angles), strict=True))
    end = uq.ODEModel(equations, initial, {"k": 1e6}, [0, 1]).simulate().to_dataarray()[:, -1]
    decay = np.exp(-4e6 * np.sin(angles[0] / 2) ** 2)
    np.testing.assert_allclose(end, decay * np.sin(angles), rtol=2e-8)


def test_steps_grow_without_limit_beside_a_conservation_law():
    equations = {"a": "2e9*b - 1e9*a", "b": "1e9*a - 2e9*b"}
    model = uq.ODEModel(equations, {"a": 3, "b": 0}, {}, [0, 1, 1e25], stiff=True, step_limit=300)
    assert model.simulate().to_dataarray().values[:, -1] == pytest.approx([2, 1], rel=1e-8)


@pytest.mark.parametrize("rate", [1e6, 1e10, 1e14])
def test_a_fast_loop_whose_diagonal_has_gaps_follows_its_slow_input(rate):
    """Its pivots grow as the cube of the step size."""
    equations = {"x": "k*v", "v": "k*a", "a": "k*(u - x - 3*v - 3*a)", "u": "-u"}
    initial = {"x": 1, "v": 1, "a": 1, "u": 1}
    model = uq.ODEModel(equations, initial, {"k": rate}, [0, 5], atol=1e-12, step_limit=3000)
    assert model.simulate()["x"][-1] == pytest.approx(np.exp(-5) / (1 - 1 / rate) ** 3, rel=1e-7)


def test_a_dose_into_a_fast_cycle_keeps_the_total():
    """The long step before it could pass over the whole of its transient."""
    flows = [("a", "b", "0.3*k*a"), ("b", "a", "0.7*k*b"), ("b", "c", "0.9*k*b"), ("c", "a", "k*c")]
    dose = uq.Event(at=[50], shift={"b": 1})
    initial = {"a": 1, "b": 0, "c": 0}
    model = uq.CompartmentModel(flows, initial, {"k": 1}, [0, 100], events=[dose], stiff=True)
    ends = model.simulate({"k": np.geomspace(1e6, 1e12, 22)}).to_dataarray().values[..., -1]
    assert ends.sum(axis=0) == pytest.approx(2, rel=1e-7)


@pytest.mark.parametrize("offset", [3e-8, 1e-7, -3e-8])
def test_a_run_leaves_an_unstable_equilibrium_from_just_beyond_the_tolerance(offset):
    equations = {"u": "50*u*(u - 1)*(2 - u)", "x": "1e6*(u - x)"}
    model = uq.ODEModel(equations, {"u": 1 + offset, "x": 1}, {}, np.linspace(0, 1000, 11))
    assert model.simulate()["u"].values[-1] == pytest.approx(1 + np.sign(offset), abs=1e-6)
