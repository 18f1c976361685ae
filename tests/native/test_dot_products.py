"""Every pass over a graph treats a dot product as it does the same sum written out."""

from functools import partial, reduce

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import uqlab as uq
from uqlab.core.errors import UsageError
from uqlab.native import field, kernel
from uqlab.native.field import Field, Jacobian
from uqlab.solvers import codes, ode_kernels
from uqlab.solvers.schedule import Schedule
from uqlab.solvers.solver import Solver
from uqlab.symbolic.derivatives import count_entries, sparse_jacobian, with_sensitivities
from uqlab.symbolic.enclosures import enclose
from uqlab.symbolic.graph import Graph
from uqlab.symbolic.magnitudes import magnitudes, relative_control_steps
from uqlab.symbolic.pulses import pulse_indicators
from uqlab.symbolic.system import System

GROUPS = 5
TIMES = np.linspace(0, 3, 4)
MATRIX = np.random.default_rng(1).uniform(-0.3, 1, (GROUPS, GROUPS))
START = np.linspace(0.1, 0.5, GROUPS)


def written_out(graph, left, right):
    return reduce(partial(graph.add, "+"), map(partial(graph.add, "*"), left, right))


def competition(dot=Graph.dot, term=lambda graph, y: y):
    """y' = y (1 - A term(y)) - y·y/10, with the elements of A as the parameters."""
    graph = Graph()
    states = graph.states(GROUPS)
    terms = [term(graph, state) for state in states]
    crowding = graph.add("/", dot(graph, states, states), graph.number(10))
    rates = []
    for row, state in enumerate(states):
        weights = [graph.add("parameter", value=GROUPS * row + n) for n in range(GROUPS)]
        growth = graph.add("-", graph.number(1), dot(graph, weights, terms))
        rates.append(graph.add("-", graph.add("*", state, growth), crowding))
    initial = [graph.number(value) for value in START]
    return System(graph, GROUPS**2, tuple("abcde"), rates, initial, [], {})


def solver_of(system, stiff=None):
    return Solver(system, 1e-9, np.full(len(system.states), np.nan), np.inf, 20_000, stiff)


def solve(solver, parameters=None):
    parameters = MATRIX.reshape(-1, 1) if parameters is None else parameters
    shift = np.zeros((1, len(parameters)))
    unchanged = np.empty((0, parameters.shape[1]))
    schedule = Schedule(np.zeros(1), shift, np.full(shift.shape, -1), unchanged)
    values, failures = solver.solve(parameters, TIMES, schedule)
    assert not failures
    return values


@pytest.mark.parametrize("stiff", [False, True])
def test_the_solution_is_scipys_and_the_same_in_any_batch(monkeypatch, stiff):
    monkeypatch.setattr(kernel, "MOST_STRAIGHT_LINES", 50)
    solver = solver_of(competition(), stiff)
    assert bool(solver.kernels.main.pieces[codes.TAYLOR_TERMS]) != stiff
    exact = solve_ivp(
        lambda t, y: y * (1 - MATRIX @ y) - y @ y / 10,
        (0, 3),
        START,
        "DOP853",
        TIMES,
        rtol=1e-12,
        atol=1e-14,
    )
    alone = solve(solver)[..., 0]
    np.testing.assert_allclose(alone, exact.y, rtol=1e-7)
    among_others = solve(solver, np.outer(MATRIX, [*np.linspace(0.9, 1.1, 36), 1]))
    np.testing.assert_array_equal(among_others[..., -1], alone)


def test_sensitivities():
    systems = (with_sensitivities(competition(dot), [1, 7]) for dot in (Graph.dot, written_out))
    one, other = (solve(solver_of(system, stiff=True)) for system in systems)
    np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-10)


def test_sliding_along_a_switch_within_a_sum():
    def policy(graph, y):
        is_high = graph.add(">", y, graph.number(0.55))
        return graph.add("*", is_high, graph.number(3)) if y == graph.states(GROUPS)[-1] else y

    parameters = np.eye(GROUPS).reshape(-1, 1) + 0.02
    systems = (competition(dot, policy) for dot in (Graph.dot, written_out))
    one, other = (solve(solver_of(system), parameters) for system in systems)
    np.testing.assert_allclose(one[-1, 1:], 0.55, rtol=1e-9)
    np.testing.assert_allclose(one, other, rtol=1e-7)


@pytest.mark.parametrize("most_formulas", [0, 1000])
@pytest.mark.parametrize("rows", [None, [3, 0, 1]])
def test_the_jacobian(monkeypatch, most_formulas, rows):
    monkeypatch.setattr(field, "MOST_FORMULAS", most_formulas)
    monkeypatch.setattr(field, "DIRECTIONS", 2)
    system = competition()
    points = np.array([START, 1 - START])
    values = Jacobian(system, system.derivatives, rows)(0, points.T, MATRIX.reshape(-1, 1))
    for y, matrix in zip(points, values, strict=True):
        exact = np.diag(1 - MATRIX @ y) - y[:, None] * MATRIX - y / 5
        np.testing.assert_allclose(matrix, exact[:, rows or slice(None)], atol=1e-14)


def test_too_many_entries_are_refused_before_they_are_derived(monkeypatch):
    system = competition()
    arguments = system.graph, system.derivatives[:3], system.leaves
    assert count_entries(*arguments) == len(sparse_jacobian(*arguments)) == 15
    assert solver_of(system).kernels.suits_implicit
    monkeypatch.setattr(ode_kernels, "MOST_ENTRIES", 24)
    assert not solver_of(system).kernels.suits_implicit
    monkeypatch.setattr(ode_kernels, "NUMBERS_PER_ENTRY", 1e15)
    with pytest.raises(UsageError, match=r"25 pairs would need.*merge some groups"):
        solve(solver_of(system, stiff=True))


def test_a_stiff_run_of_too_many_entries_fails_with_a_remedy(monkeypatch):
    monkeypatch.setattr(ode_kernels, "MOST_ENTRIES", 1)
    model = uq.ODEModel({"x": "k*(y - x)", "y": "-y"}, {"x": 0, "y": 1}, {"k": 1e7}, [0, 1])
    with pytest.raises(uq.SimulationError, match=r"prove stiff.*slow the fastest rate"):
        model.simulate()
    np.testing.assert_allclose(model.simulate({"k": 2})["x"][-1], 2 * (np.exp(-1) - np.exp(-2)))


def test_the_sizes_of_terms():
    def sizes(dot):
        system = competition(dot, lambda graph, y: graph.add("-", y, graph.number(0.3)))
        formulas = magnitudes(system.graph, system.derivatives)
        return Field(system.graph, formulas)(0, START[:, None], MATRIX.reshape(-1, 1))

    np.testing.assert_allclose(sizes(Graph.dot), sizes(written_out), rtol=1e-14)


def test_a_sum_vanishes_with_its_terms_and_may_hide_a_pulse():
    graph = Graph()
    states = graph.states(GROUPS)
    share = graph.add("/", states[0], graph.sum(states[:4]))
    system = System(graph, 0, tuple("abcde"), [share] * GROUPS, [], [], {})
    assert relative_control_steps(system).tolist() == [np.inf] * 4 + [0]
    square = graph.dot(states, states)
    formulas = [share, graph.add("/", graph.number(1), square)]
    assert [pulse.argument for pulse in pulse_indicators(graph, formulas, [], states)] == [square]


@pytest.mark.parametrize("length", [1e-6, 0.5])
def test_bounds_hold_and_close_in(length):
    graph = Graph()
    time = graph.add("time")
    numbers = [graph.number(value) for value in (2, -1, 0.5, -3)]
    waves = [graph.add("sin", graph.add("*", number, time)) for number in numbers]
    sums = [graph.dot(numbers, waves), graph.dot(waves, waves[::-1])]
    bounds = enclose(graph, sums, graph.number(1), graph.number(1 + length))
    evaluate = Field(graph, [*sums, *np.transpose(bounds).ravel().tolist()])
    times = np.linspace(1, 1 + length, 50)
    values, low, high = evaluate(times, np.empty((0, 50)), np.empty((0, 1))).reshape(3, 2, -1)
    assert (low - 1e-14 <= values).all()
    assert (values <= high + 1e-14).all()
    assert (high - low < 20 * length).all()
