"""Tables with a row per value, in which one column names the variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from uqlab.core.errors import DataError, require_known
from uqlab.fitting.problem.columns import cells, loosely, numbers, require


def naming_column(data: pd.DataFrame, observed: Sequence[Any]) -> Any:
    """The column whose cells name what is observed, or None."""
    wanted = set(map(loosely, observed))
    texts = data.select_dtypes(exclude=["number", "datetime"]).astype(str)
    found = [name for name, each in texts.items() if wanted & set(map(loosely, each.unique()))]
    if len(found) > 1:
        raise DataError(
            f"The columns {found[0]!r} and {found[1]!r} both name what is observed; "
            "say which does, and which has the values, with long=(names, values)."
        )
    return found[0] if found else None


def value_column(data: pd.DataFrame, names: Any, used: Sequence[str]) -> Any:
    """The one called "value", or the only one that has no other use."""
    rest = [name for name in data if name != names and name not in used]
    for found in ([name for name in rest if loosely(name) == "value"], rest):
        if len(found) == 1:
            return found[0]
    likely = next((name for name in data.select_dtypes("number") if name in rest), "value")
    raise DataError(
        f"The column {names!r} names what is observed, but it is not clear which has the values; "
        f"say so, as in long=({names!r}, {likely!r})."
    )


def spread(
    data: pd.DataFrame,
    long: Sequence[Any],
    terms: Sequence[Sequence[Any]],
    companions: Sequence[str],
    keys: Sequence[str],
) -> pd.DataFrame:
    """With a column added for each variable. The rows stay, so that errors can name them.

    The variables of a term, as the classes of a multinomial, are put on the first of their rows.
    `companions`, such as sample sizes, may be variables too. `keys` tell occasions apart.
    """
    names, values = long
    given = cells(data, values)
    named = cells(data, names).notna() | given.isna()
    require(data, names, named.to_numpy(), "name every value's variable")
    wanted = [*(name for term in terms for name in term), *(c for c in companions if c not in data)]
    variable = _variables(data[names], wanted)
    amounts = numbers(given.where(variable.notna().to_numpy()).to_frame(), values)

    # Where the keys leave repeats, any other column may tell which values belong together.
    others = [name for name in data if name not in (names, values, *companions)]
    for columns in ([key for key in keys if key in data], others):
        occasion = pd.Series(map(str, data[columns].to_numpy(object).tolist()))
        repeat = occasion.groupby([occasion, variable.astype(str)], dropna=False).cumcount()
        if not repeat[variable.notna()].any():
            break
    occasion += repeat.astype(str)

    table = data.copy()
    for name in wanted:
        own = (variable == name).to_numpy()
        table[name] = occasion.map(dict(zip(occasion[own], amounts[own], strict=True))).to_numpy()
    for term in terms:
        among = variable.isin(term)
        first = among & ~occasion.where(among).duplicated()
        table.loc[~first.to_numpy(), list(term)] = np.nan
    return table


def _variables(labels: pd.Series, wanted: Sequence[Any]) -> pd.Series:
    """Which of the wanted variables each row has, if any."""
    texts = [str(label).strip() for label in labels]
    exact, loose = ({key(name): name for name in wanted} for key in (str, loosely))
    meant = {text: exact.get(text, loose.get(loosely(text))) for text in dict.fromkeys(texts)}
    for text, name in meant.items():
        if name is not None and text != str(name) and str(name) in meant:
            raise DataError(
                f"The column {labels.name!r} has both {name!r} and {text!r}; "
                "spell them alike if they are one variable, or else rename one."
            )
    known = [text if name is None else name for text, name in meant.items()]
    require_known(wanted, known, "variable", f"the column {labels.name!r}", DataError)
    return pd.Series([meant[text] for text in texts], dtype=object)
