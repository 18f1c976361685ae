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
        ("MIN(a[South, N]) + MAX(a[Place, N])", [10] * 4),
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
def test_a_non_negative_stock_stops_at_zero(load, own, top):
    model = load(TANK.format(own), top)
    assert_allclose(model.simulate()["Water Level"], [3, 2, 1, 0])
    assert_allclose(model.simulate({"rate": 2}).to_array(), [[3, 1, 0, 0], [2, 1, 0, 0]])


def stock(name, first, inflows="", outflows="", more="<non_negative/>"):
    flows = [f"<inflow>{flow}</inflow>" for flow in inflows.split()]
    flows += [f"<outflow>{flow}</outflow>" for flow in outflows.split()]
    return f'<stock name="{name}"><eqn>{first}</eqn>{"".join(flows)}{more}</stock>'


def flows(**equations):
    return "".join(f'<flow name="{f}"><eqn>{text}</eqn></flow>' for f, text in equations.items())


def test_outflows_are_served_in_their_order_and_material_is_kept(load):
    stocks = stock("s", 6, "enters", "first second") + stock("t", 0, "first second")
    results = load(stocks + flows(enters="1", first="3 + 0*s", second="2 + 0*s")).simulate()
    assert_allclose(results.to_array(), [[6, 2, 0, 0], [0, 5, 8, 9], [3, 3, 1, 1], [2, 0, 0, 0]])


@pytest.mark.parametrize("method", ["Euler", "RK4"])
@pytest.mark.parametrize("empty", range(3))
def test_a_ring_of_non_negative_stocks(load, method, empty):
    ring = "".join(stock(f"s{n}", 10, f"f{(n - 1) % 3}", f"f{n}") for n in range(3))
    model = load(ring + flows(f0="1", f1="1", f2="1"), method=method)
    levels = model.simulate({f"f{empty}": 7}).to_array()
    assert_allclose(levels[empty], [10, 4, 0, 0], atol=1e-12)
    assert_allclose(levels.sum("variable"), 30)


def test_a_stock_may_start_from_its_own_outflow(load):
    model = load(stock("s", "2 * f", "g", "f") + flows(f="3 + TIME", g="f / 2"))
    assert_allclose(model.simulate()["s"], [6, 4.5, 2.5, 0])


def test_flows_that_cannot_be_cut_leave_the_stock_at_zero(load):
    stocks = stock("a1", 3, "", "f") + stock("a2", 3, "", "f", "") + stock("a3", 1, "g")
    results = load(stocks + flows(f="2", g="2*TIME - 2")).simulate()[["a1", "a2", "a3"]]
    assert_allclose(results.to_array(), [[3, 1, 0, 0], [3, 1, -1, -3], [1, 0, 0, 2]])


def test_a_run_fails_if_a_backward_flow_would_make_material(load):
    model = load(stock("s", 0, "", "f") + stock("t", 3, "f") + flows(f="-2"))
    with pytest.raises(uq.SimulationError, match="t = 2 the non-negative stock t ran out"):
        model.simulate()


def test_macros(load):
    macro = f"""<macro name="total"><parm>x</parm><eqn>2 * level</eqn>
        <variables>{stock("level", 1, "f", more="")}{flows(f="x")}</variables></macro>"""
    assert_allclose(load(aux("total(TIME) + total(0)"), macro).simulate()["y"], [4, 4, 6, 10])


def test_modules(load):
    herd = f"""<model name="Herd"><variables>{stock("size", 1, "births")}
        {flows(births="rate * size * .scale")}
        <aux name="rate" access="input"/></variables></model>"""
    modules = """<module name="Herd"><connect to="Herd.rate" from=".r"/></module>
        <module name="Twin" model_name="Herd"><connect to="rate" from="Herd.size"/></module>"""
    model = load(modules + flows(r="1", scale="1") + aux("Herd.size + Twin.size"), herd)
    assert_allclose(model.simulate()["y"], [2, 4, 10, 38])
    editable = model.with_initial_parameters()
    assert_allclose(editable.simulate({"Herd.size_initial": 0})["Twin.size"], 1)


def test_the_method_of_a_file_from_vensim_is_doubted(load):
    header = "<header><product>Vensim</product></header>"
    with pytest.warns(UserWarning, match="asks for the method RK4"):
        load(TANK.format(""), header, "RK4")


def test_a_run_fails_if_a_fixed_delay_changes(load):
    with pytest.raises(uq.SimulationError, match="DELAY in y changes"):
        load(aux("DELAY(1, TIME + 1)")).simulate()


@pytest.mark.parametrize(
    ("variables", "others", "message"),
    [
        (TANK.format("<conveyor/>"), {}, "conveyor"),
        (TANK.format("<queue/>"), {}, "queue"),
        ('<module name="m"/>', {}, "module"),
        (aux("???"), {}, "equation of 'y' is missing"),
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


def test_a_model_keeps_the_digest_by_which_released_checkpoints_know_it(tmp_path):
    table = "<gf><xpts>0,3</xpts><ypts>1,2</ypts></gf>"
    (path := tmp_path / "model.stmx").write_text(
        "<xmile><sim_specs><start>0</start><stop>3</stop><dt>0.5</dt></sim_specs>"
        f"<model><variables>{aux('TIME', table)}</variables></model></xmile>",
        encoding="utf-8",
    )
    (digest, _), _ = uq.load_vensim(path).defining_structure()
    assert digest.hex().startswith("f6e1ab7684fb924f")
