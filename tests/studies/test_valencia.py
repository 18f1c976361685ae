"""The expected values come from a separate implementation of the paper's equations."""

from pathlib import Path

import pandas as pd
import pytest

from uqlab.cli import main

STUDY = Path(__file__).parents[2] / "studies" / "valencia_campaigns.py"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("valencia")
    assert main(["run", str(STUDY), "--output", str(folder)]) == 0
    return folder


def table(report, name):
    return pd.read_csv(report / "tables" / f"{name}.csv")


def test_the_fit(report):
    fit = table(report, "fit").set_index("parameter").loc[["beta", "gamma"]]
    assert fit["estimate"].tolist() == pytest.approx([0.0011155, 0.00032247], rel=1e-4)
    assert (fit["sd"] > 0.1 * fit["estimate"]).all()


def test_every_figure_is_reproduced_and_two_conclusions_are_not(report):
    claims = table(report, "claims")
    assert claims["claim"].str.startswith("Table").sum() == 9 + 18 + 63
    assert claims.loc[claims["verdict"] != "reproduced", "claim"].tolist() == [
        "Diet (5) does more than exercise (6)",
        "Campaign 3 does more than the sum of 1 and 7",
    ]


def test_paired_gains(report):
    gains = table(report, "interventions").query("output == 'N' and time == 1560")["mean"] * 100
    assert gains.tolist() == pytest.approx(
        [1.217, 1.261, 1.674, 1.675, 0.224, 0.224, 0.458], abs=1e-3
    )


def test_total_indices(report):
    total = table(report, "sobol").query("time == 1560").set_index(["output", "parameter"])["ST"]
    expected = {("N", "beta"): 0.87, ("N", "p"): 0.06, ("O", "gamma"): 0.75, ("O", "O_2000"): 0.04}
    assert total[list(expected)].tolist() == pytest.approx(list(expected.values()), abs=0.01)


def test_the_findings_call_one_tie(report):
    findings = (report / "report.md").read_text(encoding="utf-8").split("## The model")[0]
    assert "“5. Diet” and “6. Exercise” tie" in findings
    assert findings.count(" tie:") == 1
