"""PEtab's format 2, against exact solutions."""

import math
import pickle

import libsbml
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import optimize, stats

import uqlab as uq
from uqlab.cli import main

INF = math.inf
COLUMNS = {
    "condition": ["conditionId", "targetId", "targetValue"],
    "experiment": ["experimentId", "time", "conditionId"],
    "mapping": ["petabEntityId", "modelEntityId"],
}


@pytest.fixture
def petab(sbml, tmp_path):
    """A problem on A' = make - k A, with A(0) = 0, make = 2 and k = 0.5.

    `periods` has each experiment's changes by time, and `times` the times of its measurements. Any
    other table is given by further columns, or by its rows.
    """

    def write(periods=(), times=(1,), *, model=(), index=(), **tables):
        reactions = [(None, "A", "make"), ("A", None, "k*A")]
        usual = {"species": {"A": 0}, "parameters": {"make": 2, "k": 1}, "reactions": reactions}
        sbml(**usual | dict(model))
        periods = dict(periods)
        times = times if isinstance(times, dict) else dict.fromkeys(periods or [""], times)
        steps = [(name, time, periods[name][time]) for name in periods for time in periods[name]]
        frames = {
            "condition": [
                (f"c{n}", *change) for n, step in enumerate(steps) for change in step[2].items()
            ],
            "experiment": [
                (name, time, f"c{n}" if changes else "")
                for n, (name, time, changes) in enumerate(steps)
            ],
            "mapping": [],
            "parameter": {"parameterId": ["k"], "nominalValue": 0.5, "estimate": "true"}
            | {"lowerBound": 1e-3, "upperBound": 100},
            "observable": {"observableId": ["y"], "observableFormula": "A", "noiseFormula": 0.1},
            "measurement": {
                "observableId": "y",
                "experimentId": [name for name in times for _ in times[name]],
                "time": [time for name in times for time in times[name]],
                "measurement": 1,
            },
        }
        for kind, usual_table in frames.items():
            given = tables.get(kind, type(usual_table)())
            table = usual_table + given if kind in COLUMNS else usual_table | given
            frame = pd.DataFrame(table, columns=COLUMNS.get(kind))
            frame.to_csv(tmp_path / f"{kind}.tsv", sep="\t", index=False)
        entries = {f"{kind}_files": [f"{kind}.tsv"] for kind in frames}
        entries["model_files"] = {"m": {"location": "model.xml", "language": "sbml"}}
        entries |= {"format_version": "2.0.0", **dict(index)}
        (tmp_path / "problem.yaml").write_text(yaml.safe_dump(entries), "utf-8")
        return tmp_path / "problem.yaml"

    return write


def predicted(path, **options):
    """Solved together, which must agree with solving the experiments one by one."""
    problem = uq.load_petab(path, **options)
    operator = problem.operator
    view = operator.whole_view
    alone = operator.predictions({}, 1, view, operator.run, strict=True)
    assert operator.predict({}, 1, view) == pytest.approx(alone, rel=1e-6, abs=1e-9)
    return problem.predict()["prediction"].to_numpy()


def exact(periods, time, k=0.5):
    """A at this time, period by period."""
    values = {"A": 0.0, "make": 2.0, "k": k}
    starts = sorted(periods)
    for start, end in zip(starts, [*starts[1:], INF], strict=True):
        if start <= time:
            now = values | {"time": start}
            values |= {name: eval(str(text), now) for name, text in periods[start].items()}
            rest = values["make"] / k
            values["A"] = rest + (values["A"] - rest) * math.exp(-k * (min(end, time) - start))
    return values["A"]


def with_event(trigger, assignments, *, armed=True, delay=None, priority=None):
    def edit(model):
        event = model.createEvent()
        event.setUseValuesFromTriggerTime(True)
        watch = event.createTrigger()
        watch.setMath(libsbml.parseL3Formula(trigger))
        watch.setInitialValue(not armed)
        watch.setPersistent(True)
        for text, create in ((delay, event.createDelay), (priority, event.createPriority)):
            if text:
                create().setMath(libsbml.parseL3Formula(text))
        for name, text in assignments.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(name)
            assignment.setMath(libsbml.parseL3Formula(text))
            if element := model.getParameter(name) or model.getCompartment(name):
                element.setConstant(False)

    return edit


DESIGNS = {
    "lasting values": {
        "kept": {-INF: {"make": 3}, 0: {"A": 1}},
        "changed": {-INF: {"make": "8*k"}, 0: {"make": 1}},
        "plain": {0: {"A": "k/4"}},
    },
    "all at once": {
        "doses": {0: {}, 3: {"A": "A + 5"}, 4: {"A": "A + 5"}, 6: {"A": 1}},
        "swap": {-2.5: {"make": 1}, 3: {"A": "make", "make": "A"}},
        "late": {3: {"A": "time"}, 4.5: {"make": "time*make"}, 50: {"make": 7}},
        "steady": {-INF: {"make": 3}, 1: {"A": "A/2", "make": "make + 1"}, 4: {"make": 1}},
        "steady_too": {-INF: {"make": 3}, 2: {"A": 1}},
    },
}


@pytest.mark.parametrize("kind", DESIGNS)
def test_periods_follow_each_other(petab, kind):
    design = DESIGNS[kind]
    times = [3, 3.5, 4, 6, INF]
    expected = [exact(periods, time) for periods in design.values() for time in times]
    assert predicted(petab(design, times)) == pytest.approx(expected, rel=1e-6)


def test_values_that_a_run_can_start_from_need_no_events(petab):
    problem = uq.load_petab(petab(DESIGNS["lasting values"]))
    assert not problem.model.parsed_formulas.jumps


@pytest.mark.slow
def test_a_fit_over_periods_finds_the_truth_and_writes_its_report(petab, tmp_path):
    design = DESIGNS["all at once"]
    times = [3, 4, 5, 8]
    data = [exact(periods, time, k=0.8) for periods in design.values() for time in times]
    path = petab(design, times, measurement={"measurement": data})
    problem = pickle.loads(pickle.dumps(uq.load_petab(path)))
    fit = uq.fit(problem, uq.MaximumLikelihood(starts=2), seed=1)
    assert fit.estimates["k"] == pytest.approx(0.8, rel=1e-4)
    name, periods = [*design.items()][1]
    course = problem.model.simulate(fit.for_experiment(name).estimates)
    assert course["A"][-1] == pytest.approx(exact(periods, problem.model.times[-1], 0.8), rel=1e-3)
    assert main(["fit", str(path), "--output", str(tmp_path / "report"), "--starts", "2"]) == 0
    assert main(["sensitivity", str(path), "--output", str(tmp_path / "spread"), "--n", "16"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", DESIGNS)
def test_the_gradient_goes_through_periods(petab, kind):
    design = DESIGNS[kind]
    times = [3, 4, 5, INF]

    def log_likelihood(k):
        means = [exact(periods, time, k) for periods in design.values() for time in times]
        return stats.norm.logpdf(1, means, 0.1).sum()

    slope = (log_likelihood(0.5 + 1e-6) - log_likelihood(0.5 - 1e-6)) / 2e-6
    target = uq.load_petab(petab(design, times)).target()
    assert target.log_likelihood_gradient([0.5]) == pytest.approx([slope], rel=1e-5)


@pytest.mark.slow
def test_many_doses(petab):
    design = {"daily": {day: {"A": "A + 1"} if day else {} for day in range(60)}}
    design["rising"] = {day / 3: {"make": day} for day in range(40)}
    times = [10 / 3, 30, 59]
    expected = [exact(periods, time) for periods in design.values() for time in times]
    assert predicted(petab(design, times)) == pytest.approx(expected, rel=1e-6)


def test_the_models_time_is_that_of_each_experiment_and_0_before_it(petab):
    model = {
        "species": {},
        "reactions": [],
        "parameters": {"A": 0, "k": 1},
        "rates": {"A": "piecewise(1, time < 8, 0)"},
        "starts": {"A": "10*time"},
    }
    design = {"early": {-1: {}}, "late": {5: {}}, "settled": {-INF: {}, 6: {}}}
    path = petab(design, {"early": [7], "late": [5, 7], "settled": [6, 7], "": [7]}, model=model)
    assert predicted(path) == pytest.approx([-10 + 8, 50, 52, 8, 9, 7])


def test_a_model_without_states_is_at_rest(petab):
    model = {"species": {}, "reactions": []}
    path = petab(
        {"e": {-INF: {"make": 3}}}, model=model, observable={"observableFormula": "make*k"}
    )
    assert predicted(path) == pytest.approx([1.5])


def test_initial_assignments_are_made_once(petab):
    model = {"parameters": {"make": 0, "k": 1, "food": 1}, "starts": {"make": "2*food"}}
    design = {"a": {-INF: {"food": 3}, 0: {"food": 1}}, "b": {0: {"food": 2}, 1: {"food": 9}}}
    assert predicted(petab(design, [INF], model=model)) == pytest.approx([12, 8])


@pytest.mark.slow
@pytest.mark.parametrize("has_event", [False, True])
def test_a_new_size_keeps_concentrations_unless_an_event_makes_it(petab, has_event):
    edit = with_event("time >= 2", {"cell": "2*cell"}) if has_event else None
    model = {"species": {"A": 3}, "reactions": [], "edit": edit}
    design = {"a": {0: {"cell": 2}, 1: {"cell": 5}}, "b": {-INF: {}, 0: {"cell": 5, "A": 7}}}
    path = petab(design, {"a": [1, 2], "b": [0]}, model=model)
    assert predicted(path) == pytest.approx([3, 1.5 if has_event else 3, 7])


@pytest.mark.slow
@pytest.mark.parametrize("priority", [None, "5"])
def test_events_see_a_period_once_it_has_begun(petab, priority):
    edit = with_event("time >= 2 && A > 5", {"A": "10*A"}, priority=priority)
    model = {"species": {"A": 6}, "reactions": [], "edit": edit}
    design = {
        "first": {0: {}, 2: {"A": "A + 1"}},
        "called_off": {0: {}, 2: {"A": 1}},
        "set_off": {0: {"A": 1}, 3: {"A": 8}},
        "not_again": {0: {}, 3: {"A": "A + 1"}},
        "not_before": {2.5: {}},
    }
    assert predicted(petab(design, [3], model=model)) == pytest.approx([70, 1, 80, 61, 60])


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [None, False])
@pytest.mark.parametrize("armed", [False, True])
def test_triggers_carry_over_from_a_preequilibration(petab, armed, stiff):
    model = {
        "parameters": {"make": 2, "k": 1, "count": 0},
        "edit": with_event("A > 3", {"count": "count + 1"}, armed=armed),
    }
    design = {
        "stays": {-INF: {}, 0: {}},
        "rises": {-INF: {"make": 1}, 0: {"A": 5}},
        "falls": {-INF: {}, 0: {"A": 0}},
        "starts": {-INF: {"A": 5}, 0: {}},
    }
    path = petab(design, [0, INF], model=model, observable={"observableFormula": "count"})
    assert predicted(path, stiff=stiff).tolist() == [1, 1, 1, 1, 1, 2, armed, armed]


@pytest.mark.slow
def test_a_steady_state_waits_for_a_delayed_event(petab):
    model = {"edit": with_event("A > 3", {"make": "5"}, delay="5000")}
    path = petab({"e": {-INF: {}, 0: {}}}, model=model)
    assert predicted(path, most_pending=2) == pytest.approx([10])


@pytest.mark.slow
def test_endless_doses_have_no_steady_state(petab):
    model = {"edit": with_event("sin(time/20) > 0.5", {"A": "A + 1"})}
    with pytest.raises(uq.SimulationError, match="had not settled"):
        uq.load_petab(petab(times=[INF], model=model), step_limit=2000).predict()


@pytest.mark.slow
def test_a_constraint_holds_in_a_preequilibration(petab):
    def edit(model):
        model.createConstraint().setMath(libsbml.parseL3Formula("A < 5"))

    problem = uq.load_petab(petab({"e": {-INF: {}, 0: {}}}, model={"edit": edit}))
    assert problem.predict()["prediction"][0] == pytest.approx(4)
    with pytest.raises(uq.SimulationError, match="before the experiment"):
        problem.predict({"k": 0.1})


FORMULAS = {
    "2^3^2": 512,
    "-2^2 + 2^-1": -3.5,
    "2^-1^2*4": 2,
    "8/4/2 - 1 - -1": 1,
    "log(8, 2) + log(exp(2)) + log10(100) + log2(4) + ln(1)": 9,
    "1/log(8, 2)": 1 / 3,
    "3 > 2 > 1": 0,
    "true || false && false": 0,
    "!0 + !k + (2 && k) + true": 3,
    "piecewise(1, k > 1, 2, k, 3) + min(k, inf) + sign(-k)": 1.5,
    "arccot(2) + sech(k) + pow(.5, 1e+0)": math.atan(0.5) + 1 / math.cosh(0.5) + 0.5,
    "time*pi + t": 7 * 2 + 3,
    "y0/2": 256,
}


def test_formulas_have_petabs_grammar(petab):
    ids = [f"y{n}" for n in range(len(FORMULAS))]
    path = petab(
        times=[7] * len(ids),
        parameter={"parameterId": ["k", "pi", "t"], "nominalValue": [0.5, 2, 3]},
        observable={"observableId": ids, "observableFormula": [*FORMULAS]},
        measurement={"observableId": ids},
    )
    assert predicted(path) == pytest.approx([*FORMULAS.values()])


@pytest.mark.parametrize(
    ("kind", "density"),
    [
        ("", lambda mean, sd: stats.norm(mean, sd)),
        ("laplace", lambda mean, sd: stats.laplace(mean, sd)),
        ("log-normal", lambda mean, sd: stats.lognorm(sd, scale=mean)),
        ("log-laplace", lambda mean, sd: stats.loglaplace(1 / sd, scale=mean)),
    ],
)
def test_noise_with_placeholders(petab, kind, density):
    observable = {"observableFormula": "gain*A + shift", "noiseFormula": "part*y + shift"}
    observable |= {"observablePlaceholders": "shift; gain", "noisePlaceholders": "part"}
    measurement = {"observableParameters": ["1;k", "k;3"], "noiseParameters": ["k", 0.2]}
    path = petab(
        times=[1, 1], observable=observable | {"noiseDistribution": kind}, measurement=measurement
    )
    mean = exact({0: {}}, 1) * np.array([0.5, 3]) + [1, 0.5]
    expected = density(mean, mean * [0.5, 0.2] + [1, 0.5]).logpdf(1).sum()
    assert uq.load_petab(path).log_likelihood() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "numbers", "density"),
    [
        ("cauchy", "1;2", lambda x: 1 / (4 + (x - 1) ** 2)),
        ("chisquare", "3", lambda x: x**0.5 * np.exp(-x / 2)),
        ("exponential", "3", lambda x: np.exp(-x / 3)),
        ("gamma", "3;2", lambda x: x**2 * np.exp(-x / 2)),
        ("laplace", "1;2", lambda x: np.exp(-abs(x - 1) / 2)),
        ("log-laplace", "1;2", lambda x: np.exp(-abs(np.log(x) - 1) / 2) / x),
        ("log-normal", "1;2", lambda x: np.exp(-((np.log(x) - 1) ** 2) / 8) / x),
        ("log-uniform", "0.001;9", lambda x: 1 / x),
        ("normal", "1;2", lambda x: np.exp(-((x - 1) ** 2) / 8)),
        ("rayleigh", "2", lambda x: x * np.exp(-(x**2) / 8)),
        ("uniform", "-1;9", np.ones_like),
    ],
)
def test_priors_are_cut_to_the_bounds(petab, kind, numbers, density):
    columns = {"priorDistribution": [kind, ""], "priorParameters": [numbers, ""]}
    columns |= {"parameterId": ["k", "make"], "lowerBound": 0.04, "upperBound": 5}
    parameters = uq.load_petab(petab(parameter=columns)).estimated
    x = np.linspace(0.04, 5, 20001)
    expected = density(x) / np.trapezoid(density(x), x)
    assert np.exp(parameters["k"].log_density(x)) == pytest.approx(expected, rel=1e-4)
    assert np.exp(parameters["make"].log_density(x)) == pytest.approx(1 / 4.96)


@pytest.mark.slow
def test_wide_bounds_give_a_logarithmic_search_that_does_not_move_the_mode(petab):
    prior = {"priorDistribution": "normal", "priorParameters": "1;0.5"}
    problem = uq.load_petab(petab(parameter=prior, observable={"noiseFormula": 1}))
    assert problem.estimated["k"].log
    mode = optimize.minimize_scalar(
        lambda k: (exact({0: {}}, 1, k) - 1) ** 2 + (k - 1) ** 2 / 0.25, bounds=(0.1, 5)
    )
    fit = uq.fit(problem, uq.MaximumLikelihood(priors=True, starts=1), seed=1)
    assert fit.estimates["k"] == pytest.approx(mode.x, rel=2e-3)
    for low in (0, 2e-1):
        narrow = petab(parameter={"lowerBound": low, "upperBound": 10})
        assert not uq.load_petab(narrow).estimated["k"].log


@pytest.mark.slow
def test_a_fit_with_priors_is_stored_and_resumed(petab, tmp_path):
    prior = {"priorDistribution": "gamma", "priorParameters": "2;1"}
    path = petab(DESIGNS["all at once"], [3, 4], parameter=prior)
    method = uq.MaximumLikelihood(priors=True, starts=2)
    first, again = (
        uq.fit(uq.load_petab(path), method, seed=1, checkpoint=tmp_path / "fit.checkpoint")
        for _ in range(2)
    )
    again.save(tmp_path / "fit.nc")
    assert uq.load(tmp_path / "fit.nc").estimates == first.estimates


def test_a_nominal_value_outside_its_bounds_stands_but_a_fit_keeps_to_them(petab):
    data = exact({0: {}}, 1)
    parameter = {"parameterId": ["k", "sd"], "lowerBound": 0.7}
    path = petab(
        parameter=parameter, observable={"noiseFormula": "sd"}, measurement={"measurement": data}
    )
    with pytest.warns(UserWarning, match="0.5, lies outside its range"):
        problem = uq.load_petab(path)
    assert problem.predict()["prediction"][0] == pytest.approx(data)
    assert problem.log_likelihood() == pytest.approx(stats.norm.logpdf(0, 0, 0.5))
    assert problem.log_likelihood({"sd": 2}) == pytest.approx(stats.norm.logpdf(0, 0, 2))
    fit = uq.fit(problem, uq.MaximumLikelihood(starts=1), seed=1)
    assert fit.estimates == pytest.approx({"k": 0.7}, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(problem.log_likelihood({"k": 0.7, "sd": 0.7}))


def test_the_mapping_table_names_local_parameters(petab):
    def edit(model):
        for reaction, name in zip(model.getListOfReactions(), ["make", "k"], strict=True):
            local = reaction.getKineticLaw().createLocalParameter()
            local.setId(name)
            local.setValue(9)

    path = petab(
        {"e": {0: {"supply": "6*decay"}, 1: {"supply": "supply - decay"}}},
        [2],
        model={"edit": edit},
        mapping=[("supply", "r0.make"), ("decay", "r1.k"), ("e", ""), ("A", "A")],
        parameter={"parameterId": ["decay"]},
    )
    assert list(uq.load_petab(path).estimated) == ["decay"]
    assert predicted(path) == pytest.approx([exact({0: {"make": 3}, 1: {"make": 2.5}}, 2)])


def test_a_target_of_the_observables_needs_a_value_once_it_is_measured(petab):
    design = {"e": {-INF: {}, 0: {}, 1: {"gain": 3}}}
    observable = {"observableFormula": "gain*A"}
    assert predicted(petab(design, observable=observable)) == pytest.approx([12])
    with pytest.raises(uq.DataError, match=r"gain has no value .* by time 0\.5"):
        uq.load_petab(petab(design, [0.5], observable=observable))


def test_optional_tables_may_be_blank_and_optional_extensions_are_passed_over(petab):
    path = petab(index={"extensions": {"notes": {"version": "1.0", "required": False}}})
    for kind in COLUMNS:
        (path.parent / f"{kind}.tsv").write_text("\n", "utf-8")
    assert predicted(path) == pytest.approx([exact({0: {}}, 1)])


def test_a_column_of_format_1_is_not_ignored_in_silence(petab):
    with pytest.warns(UserWarning, match="observableTransformation .* has no effect"):
        uq.load_petab(petab(observable={"observableTransformation": "log10"}))


TWO_MODELS = {"model_files": {name: {"location": "model.xml"} for name in "ab"}}
ONE = {"e": {0: {"make": 1}}}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"index": {"extensions": {"sciml": {"required": True}}}}, "the extension sciml"),
        ({"index": {"model_files": {"m": {"location": "m.py", "language": "pysb"}}}}, "pysb"),
        ({"index": {"condition_file": ["condition.tsv"]}}, "unknown entry 'condition_file'"),
        ({"index": {"measurement_files": []}}, "no measurements"),
        ({"index": TWO_MODELS}, "give each measurement its modelId"),
        ({"index": TWO_MODELS, "times": [1, 2], "measurement": {"modelId": [*"ab"]}}, "several"),
        ({"measurement": {"modelId": "n"}}, "Unknown model 'n'"),
        ({"periods": ONE, "measurement": {"experimentId": "ee"}}, "did you mean 'e'"),
        ({"periods": {"e": {2: {}}}}, "a time of 2 or more"),
        ({"periods": {"e": {INF: {}}}}, "give a number or -inf"),
        ({"periods": ONE, "experiment": [("e", 1, "c1")]}, "Unknown condition 'c1'"),
        ({"periods": ONE, "experiment": [("e", 0, "c0")]}, "sets make twice at time 0"),
        ({"periods": ONE, "condition": [("c0", "make", 2)]}, "c0 sets make twice"),
        ({"periods": {"e": {0: {"A": "A + 1"}}}}, "first period .* sets A from A"),
        ({"periods": {"e": {0: {"A": "mak"}}}}, "did you mean 'make'"),
        ({"periods": {"e": {0: {"A": ""}}}}, "no formula for the value of A"),
        ({"periods": {"e": {0: {"A": "1,5"}}}}, "has ',' where"),
        ({"periods": {"e": {0: {"k": 1}}}}, "both the conditions and the parameters"),
        ({"periods": {"e": {0: {"r0": 1}}}}, "r0 is a reaction"),
        ({"periods": ONE, "model": {"rules": {"make": "k"}}}, "A rule of the model sets make"),
        ({"mapping": [("x", "r1.kk")]}, "Unknown id 'r1.kk'"),
        ({"mapping": [("make", "k")]}, "a make of its own"),
        ({"observable": {"observableFormula": "y + 1"}}, "depends on itself"),
        ({"observable": {"observableFormula": "sine(A)"}}, "did you mean 'sin'"),
        ({"observable": {"observableFormula": "2 A"}}, "has 'A' where an operator"),
        ({"observable": {"observableFormula": "(" * 999 + "A"}}, "too deeply nested"),
        ({"observable": {"observableFormula": "piecewise(1, A)"}}, "wrong number of arguments"),
        ({"observable": {"noisePlaceholders": "s"}}, "one for each placeholder"),
        ({"observable": {"noiseDistribution": "lognormal"}}, "did you mean 'log-normal'"),
        ({"parameter": {"parameterId": ["k", "k"]}}, "k has two rows"),
        ({"parameter": {"parameterId": ["time"]}}, "not a valid id"),
        ({"parameter": {"estimate": "yes"}}, "write true or false"),
        ({"parameter": {"lowerBound": 200}}, "above its upperBound"),
        ({"parameter": {"priorParameters": "0;1"}}, "give it a priorDistribution"),
        ({"parameter": {"priorDistribution": "gamma", "priorParameters": 1}}, "give two"),
        ({"parameter": {"priorDistribution": "normal", "priorParameters": "1;0"}}, "not param"),
        ({"parameter": {"priorDistribution": "uniform", "priorParameters": "-2;-1"}}, "no weight"),
    ],
)
def test_faulty_problems_are_refused(petab, arguments, words):
    with pytest.raises(uq.UQLabError, match=words):
        uq.load_petab(petab(**arguments))


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"count": "count + time + k"}, {"A": "1", "make": "make*0.6"}])
def test_the_gradient_is_right_with_events_between_steady_states(petab, changes):
    model = {"parameters": {"make": 2, "k": 1, "count": 0}, "edit": with_event("A > 3", changes)}
    design = {
        "stays": {-INF: {}, 0: {}},
        "rises": {-INF: {"make": 1}, 0: {"make": "5*k"}, 1.5: {"make": 1}},
        "falls": {-INF: {}, 0: {"A": "k"}},
    }
    path = petab(design, [1, 4, INF], model=model, observable={"observableFormula": "count + A"})
    target = uq.load_petab(path, rtol=1e-11).target()
    lower, upper = target.log_likelihood(target.start + np.array([[-1e-5], [1e-5]]))
    gradient = target.log_likelihood_gradient(target.start)
    assert gradient == pytest.approx([(upper - lower) / 2e-5], rel=1e-5)
