import pytest

STUDY = "few_runs"

pytestmark = pytest.mark.slow


def test_an_emulator_recovers_the_indices_and_plain_sampling_does_not(table):
    indices = table("total-indices")
    assert (indices["emulator"] - indices["full"]).abs().max() < 0.02
    assert (indices["no emulator"] - indices["full"]).abs().max() > 0.05


def test_history_matching_recovers_the_posterior_within_its_budget(table):
    posteriors = table("posteriors")
    assert posteriors["shift in sds"].abs().max() < 0.25
    assert posteriors["ratio of sds"].between(0.75, 1.25).all()
    assert table("waves")["runs"].sum() < 300
