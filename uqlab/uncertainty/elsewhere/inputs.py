"""The parameters of each run, from the table of results itself or from the design beside it."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from uqlab.core.errors import DataError
from uqlab.core.labels import Label
from uqlab.core.wording import listing, plural
from uqlab.uncertainty.elsewhere.columns import ROW_LABELS, Sheet, plain

AGREEMENT = 0.02  # of a parameter's range, by which a rounded copy may differ from the design


def parameter_columns(
    sheet: Sheet, names: Sequence[str], outputs: Collection[str] = ()
) -> dict[str, str]:
    """The column of each parameter. Case, punctuation and a unit in brackets need not match."""
    spare = sheet.names(without={*names, *outputs})
    alike = Counter(plain(name) for name in names if name not in sheet.frame)
    columns = {}
    for name in names:
        if name in sheet.frame:
            columns[name] = name
            continue
        near = [
            column
            for column in spare
            if plain(name) in (plain(column), plain(re.sub(r" [(\[].*[)\]]$", "", column)))
        ]
        if len(near) == 1 and alike[plain(name)] == 1:
            columns[name] = near[0]
    absent = [name for name in names if name not in columns]
    if absent:
        remedy = (
            "rename a column, or if it was not varied, give it a fixed value among the parameters"
        )
        if not columns:
            remedy = "if the parameters are in a table of their own, give that as the design"
        raise DataError(
            f"There is no column for {listing(absent)} in {sheet.source}, which has "
            f"{listing(sheet.names())}; {remedy}.",
            absent[0],
        )
    return columns


def parameter_values(
    sheet: Sheet, columns: Mapping[str, str], runs: pd.Series | None
) -> pd.DataFrame:
    """For each row. A blank takes the value in the run's other rows, and is else NaN."""
    values = pd.DataFrame({name: sheet.numbers(column) for name, column in columns.items()})
    values = values.where(np.isfinite(values))
    if runs is not None and values.isna().any(axis=None):
        by_run = values.groupby(runs.to_numpy(), sort=False)
        values = values.fillna(by_run.transform("first").where(by_run.transform("nunique") == 1))
    return values


def require_values(sheet: Sheet, columns: Mapping[str, str], values: pd.DataFrame) -> None:
    """`values` are of some rows of the sheet."""
    for name, column in columns.items():
        if values[name].isna().any():
            row = int(values[name].isna().idxmax())
            raise DataError(
                f"The parameter {name} is {sheet.shown(column, row)} in data row {row + 1} of "
                f"{sheet.source}; write the number that the run was made with, or remove the row.",
                name,
            )


def run_labels(sheet: Sheet, column: str) -> pd.Series:
    labels = sheet.labels(column)
    if labels.isna().any():
        raise DataError(
            f"Data row {labels.isna().argmax() + 1} of {sheet.source} has nothing in the column "
            f"{column!r}; give every row the number of its run.",
            column,
        )
    return labels


def design_rows(sheet: Sheet, columns: Mapping[str, str], run: str | None) -> pd.DataFrame:
    """The parameters by run number, which is the position of the row if the sheet has none."""
    labels = None if run is None else run_labels(sheet, run)
    values = parameter_values(sheet, columns, labels)
    require_values(sheet, columns, values)
    if labels is None:
        return values
    values.index = pd.Index(labels.tolist())
    values = values[~pd.MultiIndex.from_arrays([labels, *values.to_numpy().T]).duplicated()]
    if values.index.has_duplicates:
        raise DataError(
            f"Run {values.index[values.index.duplicated()][0]} has two sets of parameters in "
            f"{sheet.source}; give each run a number of its own."
        )
    return values


def row_label_column(sheet: Sheet) -> str | None:
    """That in which pandas or R wrote the labels of the rows."""
    return next(iter(sheet.named(ROW_LABELS, ())), None)


def design_positions(labels: pd.Series, design: pd.Index | int, source: str) -> np.ndarray:
    """The design's row for each run number. A design without numbers is given by its length.

    "run_007" is run 7, if the two tables do not spell their numbers alike.
    """
    codes, distinct = pd.factorize(labels)
    numbers = pd.Index([number_in(label) for label in distinct])
    if isinstance(design, int):
        if (0 in numbers) == (design in numbers):
            raise DataError(
                f"The design has no run numbers, and those in {source} do not show whether its "
                f"{design:,} rows count from 0 or from 1; add a column run to the design."
            )
        design = pd.RangeIndex(design) + int(design in numbers)
    positions = design.get_indexer(distinct)
    by_number = pd.Index([number_in(label) for label in design])
    if (positions < 0).any() and by_number.is_unique and numbers.is_unique:
        positions = by_number.get_indexer(numbers)
    if (positions < 0).any():
        unknown = [str(label) for label in distinct[positions < 0]]
        raise DataError(
            f"The design lacks {plural(len(unknown), 'run')} of {source} ({listing(unknown, 4)}), "
            f"as its own go from {design[0]} to {design[-1]}; number the results as the design is "
            "numbered, or give the design that has them all."
        )
    return positions[codes]


def number_in(label: Label) -> Label:
    """The only whole number in a label; or else the label."""
    digits = re.findall(r"[0-9]+", label) if isinstance(label, str) else []
    return int(digits[0]) if len(digits) == 1 else label


def require_agreement(sheet: Sheet, design: pd.DataFrame, positions: np.ndarray) -> None:
    """That parameters which the results repeat are those of the design, but for rounding."""
    for name in design.columns.intersection(sheet.names()):
        planned = design[name].to_numpy()[positions]
        tolerance = AGREEMENT * np.ptp(design[name]) + 1e-3 * np.abs(planned)
        differs = np.abs(sheet.numbers(name) - planned) > tolerance
        if differs.any():
            row = int(differs.argmax())
            raise DataError(
                f"Run {design.index[positions[row]]} has {name} = {sheet.shown(name, row)} in "
                f"{sheet.source}, but {planned[row]:.6g} in the design; give the design that these "
                "runs were made from, and check how they are numbered.",
                name,
            )
