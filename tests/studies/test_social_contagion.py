"""The expected values come from a separate implementation of the paper's equations."""

import numpy as np
import pytest

import uqlab as uq

STUDY = "social_contagion"


def test_the_published_figures(table):
    claims = table("claims").set_index("claim")
    numbers = claims["computed"].filter(regex="^Prevalence|^Age|^β for").astype(float)
    assert numbers.tolist() == pytest.approx([60.89, 37.0, 1.982e-7, 4.325e-7], rel=5e-4)
    assert claims.loc["Equation 9 describes a prevention", "note"].endswith("60.89% to 60.94%.")


def test_halving_each_parameter(table):
    halved = table("plateau-in-percent-after-cutting-one-parameter").query("`cut (%)` == 50")
    expected = [[40.46, 44.75, 45.47, 46.53], [63.69, 54.91, 62.35, 62.88]]
    assert halved.iloc[:, 2:].values == pytest.approx(np.array(expected), abs=0.005)


def test_prevention_and_the_range_of_beta(report):
    model = uq.SummaryModel(
        uq.catalog.social_contagion(), {"p": uq.summary.Equilibrium("prevalence")}
    )
    cases = [
        {"alpha": 0.9},
        {"sigma": 7.2, "duration": 32.22},
        {"beta": 1.99e-7},
        {"beta": 4.33e-7},
    ]
    found = [100 * model.simulate(theta)["p"].item() for theta in cases]
    assert found == pytest.approx([58.03, 59.09, 53.47, 68.86], abs=0.005)
    assert "lifetime risk of obesity is 67.6%" in (report / "report.md").read_text(encoding="utf-8")


def test_the_best_cut_changes_within_the_published_range_and_beta_is_worth_measuring(table):
    (row,) = table("thresholds").itertuples()
    assert (row.below, row.above) == ("Other causes (ε)", "Contagion (β)")
    model = uq.catalog.social_contagion()
    halved = {"beta": [row.value, row.value / 2], "epsilon": [0.006, 0.012]}
    assert np.ptp(model.simulate(halved, times=[3000])["prevalence"].values) < 1e-6
    assert row.p_above == pytest.approx((4.33e-7 - row.value) / (4.33e-7 - 1.99e-7), abs=1e-3)
    assert table("information")["parameter"].tolist()[:2] == ["(everything)", "beta"]
