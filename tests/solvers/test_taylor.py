import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import uqlab as uq
from uqlab.models.protocols import equations_of
from uqlab.solvers import codes
from uqlab.symbolic import programs
from uqlab.symbolic.matrices import with_matrices

TIMES = np.linspace(0, 5, 11)


def follows_series(model):
    return bool(equations_of(model).solver.kernels.main.pieces[codes.TAYLOR_TERMS])


def assert_as_scipy(equations, series=True):
    model = uq.ODEModel(equations, {"x": 0.5, "y": 0}, {"a": 0.7}, TIMES, rtol=1e-10)

    def rates(t, states):
        scope = {**vars(np), "x": states[0], "y": states[1], "a": 0.7, "t": t}
        return [eval(text, scope) for text in equations.values()]

    exact = solve_ivp(rates, (0, 5), [0.5, 0], "DOP853", TIMES, rtol=1e-13, atol=1e-14).y
    assert follows_series(model) == series
    assert model.simulate().to_dataarray().values == pytest.approx(exact, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "-x**3 + y**2 * x**4 / 99",
        "+y / (a + x**2) - x / a - 1 / (1 + t)",
        "sin(x * y) - cos(x * y) * sin(3 * t)",
        "(-x * y if t > 2 else a) * (y if a < 1 else t)",
        "exp(-a) * log(a) * x",
    ],
)
def test_each_recurrence(text):
    assert_as_scipy({"x": text, "y": "x - y"})


@pytest.mark.parametrize(
    "text", ["sqrt(x)", "x**0.5", "exp(-x)", "abs(y - 0.2)", "1 if y < 0.2 else 0"]
)
def test_equations_without_a_safe_series_take_other_steps(text):
    assert_as_scipy({"x": text, "y": "x - y"}, series=False)


terms = st.recursive(
    st.sampled_from(["x", "y", "a", "t", "2"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, st.sampled_from(["sin", "cos", "-"]), inner)
        | st.builds("({} / (1 + ({})**2))".format, inner, inner)
    ),
    max_leaves=6,
)


@pytest.mark.slow
@settings(max_examples=15, deadline=None, derandomize=True)
@given(terms, terms)
def test_any_smooth_system(one, other):
    assert_as_scipy({"x": f"sin({one}) - x", "y": f"cos({other}) - y"})


def test_what_the_series_at_the_start_does_not_show_is_still_followed():
    model = uq.ODEModel({"y": "((t^4)^4)^2"}, {"y": 1}, {}, [0, 1.2])
    assert follows_series(model)
    assert model.simulate()["y"].values[-1] == pytest.approx(1 + 1.2**33 / 33, rel=1e-7)


@pytest.mark.parametrize("rate", [1e-40, 1, 1e40])
def test_the_unit_of_time_does_not_matter(rate):
    model = uq.ODEModel({"y": "r*y*(1 - y)"}, {"y": 0.01}, {"r": rate}, 4 * TIMES / rate)
    assert model.simulate()["y"].values == pytest.approx(
        1 / (1 + 99 * np.exp(-4 * TIMES)), rel=1e-7
    )


def test_an_unstable_equilibrium_is_kept_exactly():
    model = uq.ODEModel({"x": "k*x - k*y", "y": "0"}, {"x": 0.3, "y": 0.3}, {"k": 7.1}, [0, 100])
    assert model.simulate()["x"].values[-1] == 0.3


def test_a_chain_of_500_states_is_poisson():
    flows = [(f"x{at}", f"x{at + 1}", f"k*x{at}") for at in range(499)]
    initial = {f"x{at}": int(at == 0) for at in range(500)}
    out = uq.CompartmentModel(flows, initial, {"k": 3}, [0, 100]).simulate().to_dataarray().values
    assert out[:, -1] == pytest.approx(stats.poisson.pmf(range(500), 300), abs=1e-9)


@pytest.mark.parametrize("stiff", [False, True])
def test_a_kernel_in_pieces_gives_the_same_bits(monkeypatch, stiff):
    def run():
        equations = {
            "x": "a*x - x*y/(1 + x) + sin(t)",
            "y": "x*y/(1 + x) - y/a",
            "z": "x",
            "w": "x",
        }
        model = uq.ODEModel(equations, dict.fromkeys(equations, 1), {"a": 1}, TIMES, stiff=stiff)
        return model.simulate({"a": np.linspace(0.5, 1, 40)})

    whole = run()
    monkeypatch.setattr(programs, "MOST_LINES", 7)
    assert run().identical(whole)


def contact_model(rate, groups):
    initial = {f"x{a}": 0.1 * (a + 1) for a in range(groups)}
    equations = {f"x{a}": rate(a) for a in range(groups)}
    return equations, initial, uq.ODEModel(equations, initial, {"a": 0.7}, TIMES, rtol=1e-10)


def count_dot_products(model):
    system = equations_of(model).solver.system
    graph = system.graph.copy()
    needed = graph.needed_by(with_matrices(graph, system.derivatives))
    return sum(graph.nodes[node].operation == "dot" for node in needed)


@pytest.mark.parametrize("groups", [4, 12])
def test_a_matrix_that_is_written_out_becomes_dot_products(groups):
    def rate(a):
        weighted = [f"{np.cos(a + 3 * b + a * b / 7):.4f} * x{b}" for b in range(3, groups)]
        terms = [f"x0 * (a + {a})", "x1", f"sin(t + {a}) * x2", *weighted]
        return f"0.1 * (1 - x{a}) * ({' + '.join(terms)}) - x{a}"

    equations, initial, model = contact_model(rate, groups)
    compiled = [compile(text, "rate", "eval") for text in equations.values()]

    def rates(t, states):
        scope = {**dict(zip(initial, states, strict=True)), "sin": np.sin, "a": 0.7, "t": t}
        return [eval(code, scope) for code in compiled]

    exact = solve_ivp(rates, (0, 5), [*initial.values()], "DOP853", TIMES, rtol=1e-12, atol=1e-14).y
    assert follows_series(model)
    assert count_dot_products(model) == groups
    assert model.simulate().to_dataarray().values == pytest.approx(exact, rel=1e-7, abs=1e-9)


def test_a_shared_sum_is_not_repeated_in_a_matrix():
    everyone = " + ".join(f"x{b}" for b in range(12))
    *_, model = contact_model(lambda a: f"-({everyone} + {a + 2} * x0)", 12)
    assert count_dot_products(model) == 0
