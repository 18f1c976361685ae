"""What a history match adds to a posterior's part of a report."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from uqlab.core.wording import listing, number, percent, plural
from uqlab.fitting.mcmc.arviz import Diagnostics
from uqlab.fitting.mcmc.checks import diagnostics_text, rule_text
from uqlab.fitting.mcmc.stopping import StoppingRule
from uqlab.results.section import Chart, Section, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Waves(Protocol):
    """The parts of a `HistoryMatch` that its section and its figure read."""

    @property
    def settings(self) -> Mapping[str, Any]: ...

    @property
    def warnings(self) -> list[Any]: ...

    @property
    def draws(self) -> pd.DataFrame: ...

    def waves(self) -> pd.DataFrame: ...

    def design(self) -> pd.DataFrame: ...

    def implausibility(self) -> pd.DataFrame: ...

    def plot_waves(self) -> "Figure": ...


def method_text(
    settings: Mapping[str, Any], is_random: bool, rule: StoppingRule, diagnostics: Diagnostics
) -> str:
    """What `HistoryMatching` did."""
    sentences = [
        "In each wave (Craig et al. 1997; Vernon et al. 2010; Andrianakis et al. 2015), a Gaussian "
        "process was fitted to the model's predictions of the observations. Parameters were ruled "
        "out if they fitted far worse than the best run even with three sds of its error in their "
        "favour. What was left was sampled by subset simulation (Au and Beck 2001), and the next "
        "runs were spread over it and over the posterior so far.",
        "The posterior was sampled on the emulator by adaptive Metropolis-Hastings (ter Braak "
        "2006). The emulator's error, with its correlation across observations, was integrated out "
        "of the likelihood by Laplace's method.",
    ]
    if is_random:
        sentences.append("So was the noise of the model's own runs, which was taken as normal.")
    if discrepancies := settings["discrepancy"]:
        texts = [f"{_size(*pair)} for {column}" for column, pair in discrepancies.items()]
        sentences.append(f"So was an independent discrepancy, with an sd of {listing(texts)}.")
    if not settings["matched"]:
        sentences.append(
            "As nothing matched, the likelihood was raised to a power at which the whole misfit "
            "counts as one observation for each parameter."
        )
    sentences += [rule_text(rule), diagnostics_text(diagnostics), "Estimates are posterior means."]
    return " ".join(sentences)


def with_waves(section: Section, match: Waves) -> Section:
    waves = match.waves()
    verdict, *others = section.findings
    is_rough = any(warning.code == "waves-not-converged" for warning in match.warnings)
    if not match.settings["matched"]:
        verdict = _no_match(match.implausibility())
        others = ["The ranges below show only which parameters come closest."]
        section = _as_closest(section)
    elif is_rough:
        verdict = "The runs were too few to tell how well the model can match the data."
    caption = "Each wave of runs narrowed the search, and made the emulator more accurate."
    chart = Chart("waves", caption, match.plot_waves, folded=True)
    caption = (
        "The waves. Q² and coverage are from runs that the emulator was not fitted to, and should "
        "be near 1 and 95%. Its error is in sds of the noise, over all that was left of the prior "
        "when the wave began. Where the posterior lies, it can be far smaller."
    )
    table = Table("waves", caption, _shown(waves), waves, folded=True)
    return replace(
        section,
        findings=[verdict, *others, _course(match, waves, is_rough)],
        charts=[*section.charts, chart],
        tables=[*section.tables, table],
    )


def _as_closest(section: Section) -> Section:
    """Without the words of a posterior, which the draws are not."""
    estimates, *tables = section.tables
    headings = {
        heading: heading.replace("interval", "of the draws") for heading in estimates.shown
    } | {"Estimate": "Middle", "Posterior sd": "Spread (sd)"}
    estimates = replace(
        estimates,
        caption="The parameters that come closest. They are not estimates.",
        shown=estimates.shown.rename(columns=headings),
    )
    note = " The band spans the parameters that come closest, none of which matches."
    charts = [
        replace(chart, caption=chart.caption + note) if chart.name == "fit" else chart
        for chart in section.charts
        if chart.name != "priors"
    ]
    return replace(section, charts=charts, tables=[estimates, *tables])


def _size(absolute: float, relative: float) -> str:
    parts = [number(absolute)] if absolute else []
    parts += [f"{percent(relative)} of the prediction"] if relative else []
    return " and ".join(parts)


def _no_match(rows: pd.DataFrame) -> str:
    unmet = rows[~rows["met"]]
    return (
        f"The model does not match the data with any parameters that were found. The closest miss "
        f"{len(unmet):,} of {plural(len(rows), 'observation')} by more than their noise allows, "
        f"in {listing(unmet['column'].unique().tolist(), most=4)}."
    )


def _course(match: Waves, waves: pd.DataFrame, is_rough: bool) -> str:
    error = match.settings["emulator_error"]
    size = "under 1% of" if error < 0.01 else f"{percent(float(f'{error:.2g}'))} of"
    if error >= 1:
        size = f"{number(error, error)} times"
    accuracy = f"Near the best parameters, its error is {size} the noise in the data"
    if is_rough:
        accuracy = "It was not good enough, so the intervals may be too wide or misplaced"
    elif match.settings["matched"]:
        accuracy += ", and the intervals include it"
    return (
        f"This rests on {plural(match.settings['model_runs'], 'run')} of the model in "
        f"{plural(len(waves), 'wave')}, and on an emulator between them. {accuracy}."
    )


def _share(share: float) -> str:
    if share >= 0.001:
        return percent(float(f"{share:.2g}"))
    return f"1 in {number(float(f'{1 / share:.2g}'))}"


def _shown(waves: pd.DataFrame) -> pd.DataFrame:
    shown = pd.DataFrame(
        {
            "Wave": row.wave,
            "Runs": f"{row.runs:,}",
            "Failed": f"{row.failed:,}",
            "Prior left": _share(row.share_left),
            "Q²": number(row.q2, 0.01),
            "Coverage": percent(round(row.coverage, 2)),
            "Error": "under 0.01" if row.error < 0.01 else number(row.error, row.error),
        }
        for row in waves.itertuples()
    )
    return shown if waves["failed"].any() else shown.drop(columns="Failed")
