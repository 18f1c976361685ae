import numpy as np
import pytest
from numpy.testing import assert_allclose

import uqlab as uq

DIMENSIONS = """<dimensions>
    <dim name="Place"><elem name="Far North"/><elem name="South"/></dim><dim name="N" size="3"/>
</dimensions>"""
ARRAY = """<aux name="a"><dimensions><dim name="Place"/><dim name="N"/></dimensions>
    <eqn>1, 2, 3; 4, 5, 6</eqn></aux>"""
TANK = """<stock name="Water\\nLevel"><eqn>3</eqn><outflow>drain</outflow>{}</stock>
    <flow name="drain"><eqn>rate</eqn></flow><aux name="rate"><eqn>1</eqn></aux>"""


@pytest.fixture
def load(tmp_path):
    def load(variables, top="", method="Euler", before="", dt="<dt>1</dt>"):
        (path := tmp_path / "model.stmx").write_text(
            f'{before}<xmile xmlns="http://docs.oasis-open.org/xmile/ns/XMILE/v1.0"><isee:prefs/>'
            f'<sim_specs method="{method}"><start>0</start><stop>3</stop>{dt}</sim_specs>'
            f"{DIMENSIONS}{top}<model><variables>{variables}</variables></model></xmile>",
            encoding="utf-8",
        )
        return uq.load_vensim(path)

    return load


def aux(equation, more=""):
    return f'<aux name="y"><eqn>{equation}</eqn>{more}</aux>'


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("if TIME = 0 then 5 else IF time &lt; 2 OR time > 2 THEN 6 ELSE 7", [5, 6, 7, 6]),
        ("-TIME MOD 3 * 2 + INT(-0.5)", [-1, 3, 1, -1]),
        ("2^TIME^2", [1, 2, 16, 512]),
        ("PULSE(4, 1) + PULSE(1, 0, 2)", [1, 4, 1, 0]),
        ("STEP(1, 2) + RAMP(10, 1)", [0, 0, 11, 21]),
        ("DELAY(TIME + 1, 2) + DELAY(TIME, 1, 10)", [11, 1, 2, 4]),
        ("SMTH1(8, 2, 0) + DELAYN(8, 2, 2, 0)", [0, 4, 14, 15]),
        ("PREVIOUS(SELF, 1) * 2 + INIT(TIME)", [2, 4, 8, 16]),
        ("SAFEDIV(6, TIME, STOPTIME) * DT + COS(PI)", [2, 5, 2, 1]),
        ("SUM(a) + MEAN(a[South, *]) + MAX(a[*, 1]) + a[1, 2]", [32] * 4),
    ],
)
def test_equations(load, equation, expected):
    assert_allclose(load(ARRAY + aux(equation)).simulate()["y"], expected)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("continuous", [2, 3, 5, 6]), ("extrapolate", [1, 3, 5, 7]), ("discrete", [2, 2, 4, 6])],
)
def test_graphical_functions(load, kind, expected):
    table = f'<gf name="f" type="{kind}"><xscale min=".5" max="2.5"/><ypts>2,4,6</ypts></gf>'
    assert_allclose(load(aux("TIME", table)).simulate()["y"], expected)
    assert_allclose(load(table + aux("f(TIME)")).simulate()["y"], expected)


def test_arrays(load):
    own = '<dimensions><dim name="Place"/></dimensions>'
    model = load(
        f"""{ARRAY}<stock name="s">{own}<inflow>f</inflow><eqn>0</eqn>
            <element subscript="Far_North"><eqn>a[Place, 3]</eqn></element></stock>
        <flow name="f">{own}<eqn>SUM(a[Place, *]) - 10</eqn><non_negative/></flow>"""
    )
    found = model.simulate({"a[South,1]": 5}, times=[2])
    assert (found["s[Far North]"].item(), found["s[South]"].item()) == (3, 12)


def test_rk4_and_a_reciprocal_step(load):
    stock = (
        '<stock name="y"><eqn>1</eqn><inflow>f</inflow></stock><flow name="f"><eqn>y</eqn></flow>'
    )
    model = load(stock, method="RK4", dt='<dt reciprocal="true">20</dt>')
    assert_allclose(model.simulate()["y"], np.exp(np.arange(61) / 20), rtol=1e-6)


@pytest.mark.parametrize(
    ("own", "top"), [("<non_negative/>", ""), ("", "<behavior><non_negative/></behavior>")]
)
def test_a_run_fails_if_a_non_negative_stock_runs_out(load, own, top):
    model = load(TANK.format(own), top)
    assert_allclose(model.simulate()["Water Level"], [3, 2, 1, 0])
    with pytest.raises(uq.SimulationError, match="t = 2 the non-negative stock Water Level"):
        model.simulate({"rate": 2})


def test_a_run_fails_if_a_fixed_delay_changes(load):
    with pytest.raises(uq.SimulationError, match="DELAY in y changes"):
        load(aux("DELAY(1, TIME + 1)")).simulate()


@pytest.mark.parametrize(
    ("variables", "others", "message"),
    [
        (TANK.format("<conveyor/>"), {}, "conveyor"),
        (TANK.format("<queue/>"), {}, "queue"),
        ('<module name="m"/>', {}, "module"),
        (aux("NORMAL(0, 1)"), {}, "NORMAL"),
        (aux("TIME"), {"method": "RK2"}, "RK2"),
        (aux("TIME"), {"top": '<macro name="m"/>'}, "macro 'm'"),
        (aux("TIME"), {"top": '<data><import resource="a.csv"/></data>'}, "Imported data"),
        (aux("TIME", "<gf><xpts>1</xpts><ypts>1,2</ypts></gf>"), {}, "one y for each x"),
        (aux("1 < 2"), {}, "is damaged"),
        (aux("&e;"), {"before": '<!DOCTYPE x [<!ENTITY e SYSTEM "other.txt">]>'}, "DOCTYPE"),
    ],
)
def test_what_cannot_run_is_refused_by_name(load, variables, others, message):
    with pytest.raises(uq.ModelError, match=message):
        load(variables, **others)
