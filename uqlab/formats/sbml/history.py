"""What `delay` sees before the start.

The engine gives a delayed formula its initial value there. In SBML, assignment rules and initial
assignments hold at all earlier times too, so a formula may have been changing with the time.
Nothing else changes anything before the start, so the rate of a variable is 0.
"""

import re
from collections.abc import Mapping

from uqlab.core.errors import ModelError
from uqlab.formats.sbml.formulas import bare
from uqlab.symbolic.expressions import MOST_BRACKETS, MOST_CHARACTERS

_VARIABLE = re.compile(r"(?<![\w.])[^\W\d]\w*(?![\w(])")


class History:
    """`formulas` has, by name, what holds at the start. `rates` and `delays` are of `Formulas`."""

    def __init__(
        self,
        formulas: Mapping[str, str],
        rates: Mapping[str, str],
        delays: Mapping[tuple[str, str], str],
    ) -> None:
        self._symbols = {name: symbol for symbol, name in rates.items()}
        self._delays = {name: call for call, name in delays.items()}
        self._formulas = formulas
        texts = {**formulas, **{name: text for name, (text, _) in self._delays.items()}}
        uses = {name: {*_VARIABLE.findall(text)} for name, text in texts.items()}
        self._unsteady = {"t", *self._symbols}  # those whose past is not their initial value
        while more := {name for name in uses if uses[name] & self._unsteady} - self._unsteady:
            self._unsteady |= more

    def definitions(self, start: float) -> dict[str, str]:
        """For the name of each call of `delay`."""
        definitions = {}
        for name, (text, lag) in self._delays.items():
            definitions[name] = f"delay({bare(text)}, {bare(lag)})"
            if name in self._unsteady:
                before = self._at(text, f"(t - {lag})", lag, 0)
                definitions[name] += f" if t - {lag} >= {start!r} else {before}"
        return definitions

    def _at(self, text: str, time: str, lag: str, depth: int) -> str:
        """This formula at a time before the start, for use until `lag` has passed."""

        def earlier(match: re.Match[str]) -> str:
            name = match[0]
            if name == "t":
                return time
            if name in self._symbols:
                return self._rate_of(self._symbols[name])
            if name in self._unsteady and name in self._delays:
                inner, further = self._delays[name]
                return self._at(inner, f"({time} - {further})", lag, depth + 1)
            if name in self._unsteady:
                return f"({self._at(self._formulas[name], time, lag, depth + 1)})"
            is_constant = name not in self._formulas and name not in self._delays
            return name if is_constant else f"delay({name}, {lag})"  # which is its initial value

        if depth <= MOST_BRACKETS // 2:
            text = _VARIABLE.sub(earlier, text)
        if depth > MOST_BRACKETS // 2 or len(text) > MOST_CHARACTERS:
            raise ModelError(
                "uqlab does not support a delay whose formula before the start depends on itself, "
                "or is too long; rewrite that part."
            )
        return text

    def _rate_of(self, symbol: str) -> str:
        if symbol in self._unsteady:
            raise ModelError(
                f"uqlab does not support a delay of rateOf({symbol}), as {symbol} changes before "
                "the start; write its rate out.",
                symbol,
            )
        return "0"
