import pandas as pd
import pytest

import uqlab as uq
from uqlab import noise

MODEL = uq.FunctionModel(
    lambda theta: {"a": [theta["k"] * t for t in range(4)], "b": [1 + t for t in range(4)]},
    {"k": uq.Parameter(1, (0, 2000))},
    times=range(4),
)
WIDE = pd.DataFrame({"time": [1, 2, 3], "cases": [2, 5, 6], "deaths": [1, 4, 3]})
LONG = WIDE.melt("time", var_name="what")
BOTH = {"cases": noise.Poisson("a"), "deaths": noise.Poisson("b")}


def observed(data, observe=BOTH, **keywords):
    rows = uq.Problem(MODEL, data, observe=observe, **keywords).predict()
    return sorted(rows.itertuples(index=False))


def test_a_messy_file_gives_the_fit_of_a_clean_table(tmp_path):
    clean = {"day": ["2020-03-12", "2020-03-13", "2020-03-14"], "y": [990.5, None, 3010], "se": 9.5}
    (tmp_path / "t.csv").write_text(
        "Cases, by day\n\n DAY ;Y ;Se\n12.03.2020;990,5;9,5\n;;\n13.03.2020;-;9,5\n"
        "14.03.2020;3.010;9,5\n\nSource: made up\n",
        encoding="utf-16",
    )
    observe = {"y": noise.Normal("a", sd="se")}
    fits = [
        uq.fit(uq.Problem(MODEL, data, "day", observe, origin="2020-03-11"), seed=1).estimates
        for data in (clean, tmp_path / "t.csv", str(tmp_path / "t.csv"))
    ]
    assert fits[0] == fits[1] == fits[2]
    assert fits[0]["k"] == pytest.approx((990.5 + 3 * 3010) / 10)


@pytest.mark.parametrize(
    ("data", "keywords"),
    [
        (WIDE.rename(columns=lambda name: f" {name.upper()}\u00a0"), {}),
        (WIDE.set_index("time"), {}),
        (WIDE.assign(Cases=0), {}),
        (LONG, {}),
        (LONG.assign(what=LONG["what"].str.title() + " ").iloc[::-1], {}),
        (LONG.rename(columns={"value": "count"}), {}),
        (LONG.rename(columns={"value": "Count"}).assign(n=9), {"long": ("what", "count")}),
        (pd.concat([LONG, pd.DataFrame([[1, "weather", "wet"]], columns=LONG.columns)]), {}),
        (LONG.pivot(index="what", columns="time", values="value").reset_index(), {}),
    ],
)
def test_shapes_give_the_same_observations(data, keywords):
    assert observed(data, **keywords) == observed(WIDE)


def test_an_underscore_matches_a_space():
    rows = observed({"time": [1], "In Bed": [3]}, {"in_bed": noise.Poisson("a")})
    assert [(row.column, row.observed) for row in rows] == [("in_bed", 3)]


def test_a_long_table_keeps_repeats_and_each_rows_own_noise():
    data = {"time": 1, "what": ["x", "y", "x"], "value": [1, 2, 3], "se": [4, 5, 6]}
    wide = {"time": 1, "x": [1, None, 3], "y": [None, 2, None], "se": [4, 5, 6]}
    observe = {"x": noise.Normal("a", "se"), "y": noise.Normal("b", "se")}
    long, wide = (
        uq.Problem(MODEL, each, observe=observe).log_likelihood() for each in (data, wide)
    )
    assert long == wide


def test_values_that_belong_together_are_paired_in_a_long_table():
    wide = WIDE.assign(time=1, sex=["f", "m", "x"], size=[10, 20, 30])
    wide[["cases", "deaths"]] = [[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]]
    observe = {("cases", "deaths"): noise.Multinomial(["a", "b"], n="size")}
    long = wide.melt(["time", "sex"]).sample(frac=1, random_state=1)
    expected = uq.Problem(MODEL, wide, observe=observe).log_likelihood()
    assert uq.Problem(MODEL, long, observe=observe).log_likelihood() == pytest.approx(expected)


def test_times_across_the_top(tmp_path):
    (tmp_path / "t.csv").write_text("Town,1/13/2020,1/14/2020\nA,1,2\nB,3,\n", encoding="utf-8")
    keywords = {"observe": {"y": noise.Poisson("a")}, "experiment": "town", "origin": "2020-01-12"}
    rows = [
        (row.experiment, row.time, row.observed) for row in observed(tmp_path / "t.csv", **keywords)
    ]
    assert rows == [("A", 1, 1), ("A", 2, 2), ("B", 1, 3)]


def test_text_in_a_data_frame_is_read_as_in_a_file():
    data = WIDE.assign(time=["12 Mar 2020", "13/03/2020", "2020-03-14"], cases=["2,0", " 5", "6"])
    data.loc[3] = ["NA", "-", None]
    assert observed(data, origin="2020-03-11") == observed(WIDE)


@pytest.mark.parametrize(
    ("data", "keywords", "words"),
    [
        (WIDE.rename(columns={"cases": "Cases"}).assign(CASES=1), {}, "'Cases' or 'CASES'"),
        (LONG.rename(columns={"value": "count"}).assign(n=9), {}, r"long=\('what', 'count'\)"),
        (LONG.assign(again=LONG["what"]), {}, "long="),
        (LONG, {"long": "what"}, "two columns"),
        (LONG.replace("deaths", "death"), {}, "did you mean 'death'"),
        (LONG.assign(what=["Cases", *LONG["what"][1:]]), {}, "both 'cases' and 'Cases'"),
        (LONG.assign(what=[None, *LONG["what"][1:]]), {}, "row 1 .* variable"),
        (LONG.assign(value=[1, 2, 3, 4, 5.5, 6]), {}, "row 5 has '5.5'"),
        ({"what": ["cases", "deaths"], "1": [1, 2], "2": [3, 4.5]}, {}, "row 2, under 2, has"),
        ({"what": ["cases", "deaths"], "1": 1, "2": 2, "3*": 3}, {}, r"'3\*' stands among times"),
        (WIDE.assign(cases=["1,234", "5", "6"]), {}, "'1,234' in data row 1 .* decimal="),
        (WIDE.assign(time=["3/4/2020", "4/4/2020", "5/4/2020"]), {}, "row 1 .* dayfirst="),
        (WIDE.assign(date=[43891, 43892, 43893]), {"time": "date"}, "43891.* format"),
        ([1, 2], {}, "DataFrame or a file's path"),
    ],
)
def test_doubt_is_refused(data, keywords, words):
    with pytest.raises(uq.UQLabError, match=words):
        uq.Problem(MODEL, data, observe=BOTH, **keywords)
