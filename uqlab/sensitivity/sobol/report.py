"""Sobol indices in words: their warning, and their part of a report."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from uqlab.core.caveats import Caveat
from uqlab.core.wording import listing, number, percent
from uqlab.results.emphasis import subject
from uqlab.results.result import Result
from uqlab.results.section import Chart, Section, Table
from uqlab.results.views import unflattened
from uqlab.sensitivity.indices.report import (
    NOTABLE,
    Presentation,
    index_text,
    input_name,
    leaders,
    ranked_outputs,
    undoubted,
)
from uqlab.sensitivity.indices.tables import NEGLIGIBLE, cell_flags, latest
from uqlab.sensitivity.sobol.tables import course_table, pair_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PAIRS = 5  # of each output on the page


def sobol_presentation(result: Result) -> Presentation:
    draws = result.settings.get("draws", "with the inputs from their priors.")
    pairs = " Second-order indices follow Saltelli (2002)." if "S2" in result.dataset else ""
    blocks = (
        f" on {count} stretches of the sequence" if (count := result.settings.get("blocks")) else ""
    )
    method = (
        f"Variance-based sensitivity indices (Sobol' 2001) were estimated from "
        f"{result.settings['model_runs']:,} runs, {draws} The inputs were taken as independent. "
        "The design was that of Saltelli (2002), on a scrambled Sobol sequence. First-order "
        "indices follow Saltelli et al. (2010) and total indices Jansen (1999), with intervals by "
        f"the delta method{blocks}.{pairs}"
    )
    if result.settings.get("control_variate"):
        method += " A polynomial chaos expansion, with exact indices, served as a control variate."
    reading = (
        "An input's first-order index is the share of the variance that it causes alone. Its total "
        "index adds what it causes with others."
    )
    indices = {"ST": "total index", "S1": "first-order index"}
    return Presentation("sobol", "What drives the uncertainty", method, indices, reading=reading)


def tolerance_warning(margin: float, unreliable: bool, obstacle: str) -> Caveat:
    reached = f"only ±{number(margin, margin)}"
    if unreliable:
        reached = "as rare runs carry the variance"
    return Caveat("tolerance-not-met", f"The tolerance is not met, {reached}. {obstacle}")


def add_sobol_details(
    section: Section, result: Result, level: float, plot_convergence: Callable[[float], "Figure"]
) -> None:
    """Courses, pairs, negligible inputs and convergence, of a flat view."""
    data = result.dataset
    whole = unflattened(result)
    output = ranked_outputs(result)[0]
    remarks = []
    if "ST_pooled" in data and data["ST_pooled"].notnull().any():
        courses = course_table(data, level)
        table = _courses_table(result, courses)
        section.tables.append(replace(table, data=course_table(whole.dataset, level)))
        remarks += _course_remarks(result, courses[courses["output"] == output], level)
    if "S2" in data:
        pairs = pair_table(data, level)
        for table in _pairs_tables(result, pairs):
            section.tables.append(replace(table, data=pair_table(whole.dataset, level)))
        remarks += _interaction_remarks(result, pairs[pairs["output"] == output])
    largest = whole.table(level).groupby("parameter", sort=False)["ST_upper"].max()
    if negligible := undoubted(result, largest.index[largest < NEGLIGIBLE]):
        share = percent(NEGLIGIBLE) if len(negligible) == 1 else f"{percent(NEGLIGIBLE)} each"
        names = listing(negligible) if len(negligible) < 3 else f"{len(negligible)} of the inputs"
        remarks.append(
            f"Knowing {names} exactly would remove under {share} of the "
            "variance of any of these outputs."
        )
    if remarks:
        section.findings.append(" ".join(remarks))
    if tolerance := result.settings.get("tolerance"):
        caption = f"The design was doubled, towards 95% intervals of ±{tolerance:g}."
        section.charts.append(
            Chart("sobol-convergence", caption, lambda: plot_convergence(level), folded=True)
        )


def _course_remarks(result: Result, course: pd.DataFrame, level: float) -> list[str]:
    """If other inputs clearly lead over the whole course of an output than at its end."""
    output = course["output"].iloc[0]
    unreliable = result.dataset["output"].values[cell_flags(result.dataset, "unreliable")]
    last = latest(result.table(level))
    last = last[last["output"] == output]
    if output in unreliable or course["ST"].isna().any() or last["ST"].isna().any():
        return []
    overall = leaders(course, "ST")["parameter"]
    if overall.isin(leaders(last, "ST")["parameter"]).any():
        return []
    names = listing([input_name(name) for name in overall], most=4)
    label = result.description.label(output)
    return [f"Over its whole course, {label} is most sensitive to {names} instead."]


def _courses_table(result: Result, courses: pd.DataFrame) -> Table:
    presentation = sobol_presentation(result)
    shown = pd.DataFrame(
        {
            "Output": result.description.label(row["output"]),
            "Input": row["parameter"],
            "Total index": index_text(row, "ST"),
            "First-order index": index_text(row, "S1"),
        }
        for _, rows in courses.groupby("output", sort=False)
        for _, row in presentation.ranked(rows).iterrows()
    )
    caption = "Over the whole course, in which each time counts by its variance."
    return Table("sobol-over-time", caption, shown, courses, folded=True)


def _pairs_tables(result: Result, pairs: pd.DataFrame) -> list[Table]:
    """None if no output varies."""
    shown = pd.DataFrame(
        {
            "Output": subject(result.description, row),
            "Pair": f"{row['parameter']} and {row['other']}",
            "Second-order index": index_text(row, "S2"),
        }
        for _, rows in latest(pairs).dropna(subset="S2").groupby("output", sort=False)
        for _, row in rows.nlargest(MOST_PAIRS, "S2").iterrows()
    )
    caption = (
        "The share of the variance that two inputs cause only together, for up to "
        f"{MOST_PAIRS} pairs of each output."
    )
    return [Table("sobol-pairs", caption, shown, pairs, folded=True)] if len(shown) else []


def _interaction_remarks(result: Result, pairs: pd.DataFrame) -> list[str]:
    """On the pairs of one output, if any has an interaction that is clear and not small."""
    rows = latest(pairs)
    cell = rows.index[0] // result.dataset.sizes["pair"]
    clear = rows[(rows["S2_lower"] > 0) & (rows["S2"] >= NOTABLE)]
    if clear.empty or cell_flags(result.dataset, "unreliable")[cell]:
        return []
    strongest = leaders(clear, "S2")
    names = [
        f"of {input_name(row['parameter'])} and {input_name(row['other'])} ({row['S2']:.0%})"
        for _, row in strongest.iterrows()
    ]
    verb = "interaction is" if len(names) == 1 else "interactions are"
    label = result.description.label(rows["output"].iloc[0])
    return [f"In the variance of {label}, the strongest {verb} {listing(names, most=3)}."]
