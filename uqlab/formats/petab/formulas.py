"""Formulas of PEtab's format 2, which has a grammar of its own.

It differs from libSBML's in that a^b^c is a^(b^c), log(a, b) has the base b, comparisons do not
chain, && does not bind more tightly than ||, and there are no named constants. So a formula is
parsed here, by recursive descent, and written again in a form that has only one reading.
"""

import re
from collections.abc import Mapping
from typing import NoReturn

from uqlab.core.errors import ModelError, suggest
from uqlab.formats.sbml.formulas import Formulas, own_name

_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|[<>=!]=|&&|\|\||\*\*|\S")
_LEVELS = (  # of the operators that go from left to right, the loosest first
    {"&&": "and({}, {})", "||": "or({}, {})"},
    {"<": "lt({}, {})", "<=": "leq({}, {})", ">": "gt({}, {})", ">=": "geq({}, {})"}
    | {"==": "eq({}, {})", "!=": "neq({}, {})"},
    {"+": "{} + {}", "-": "{} - {}"},
    {"*": "{}*{}", "/": "{}/{}"},
)
_PREFIXES = {"+": "{}", "-": "(-{})", "!": "not({})"}
_LITERALS = {"true": "1", "false": "0", "inf": "(1/0)"}
_TRIGONOMETRIC = [
    f"{inverse}{name}{hyperbolic}"
    for name in ("sin", "cos", "tan", "cot", "sec", "csc")
    for inverse in ("", "arc")
    for hyperbolic in ("", "h")
]
_ARGUMENT_COUNTS = {
    **dict.fromkeys(["exp", "sqrt", "ln", "log2", "log10", "abs", "sign", *_TRIGONOMETRIC], (1,)),
    **dict.fromkeys(["pow", "min", "max"], (2,)),
    "log": (1, 2),
    "piecewise": range(3, 10**6, 2),
}


def translated(formula: Formulas, text: str, location: str, scope: Mapping[str, str]) -> str:
    """As the engine's expression. `scope` has the text of names that stand for something else."""
    if not text:
        raise ModelError(f"There is no formula for {location}; give one.")
    parser = _Parser(text, location, scope)
    try:
        plain = parser.whole()
    except RecursionError:
        parser.refuse("it is too deeply nested; write it more simply.")
    return formula.of_text(plain, location, parser.meanings)


class _Parser:
    """Each name becomes one that libSBML has no meaning for, and is listed in `meanings`."""

    def __init__(self, text: str, location: str, scope: Mapping[str, str]) -> None:
        self.meanings: dict[str, str] = {}
        self._text = text
        self._location = location
        self._scope = scope
        self._waiting = ["", *reversed(_TOKEN.findall(text))]

    def whole(self) -> str:
        formula = self._binary(0)
        self._expect("")
        return formula

    def refuse(self, reason: str) -> NoReturn:
        raise ModelError(f'Cannot read {self._location}, "{self._text:.200}": {reason}')

    def _binary(self, level: int) -> str:
        if level == len(_LEVELS):
            return self._unary()
        formula = self._binary(level + 1)
        while self._waiting[-1] in _LEVELS[level]:
            form = _LEVELS[level][self._waiting.pop()]
            formula = form.format(formula, self._binary(level + 1))
        return formula

    def _unary(self) -> str:
        if self._waiting[-1] in _PREFIXES:
            return _PREFIXES[self._waiting.pop()].format(self._unary())
        base = self._operand()
        return f"pow({base}, {self._unary()})" if self._skips("^") or self._skips("**") else base

    def _operand(self) -> str:
        if self._skips("("):
            formula = self._binary(0)
            self._expect(")")
            return f"({formula})"
        if not re.match(r"[A-Za-z_0-9]|\.[0-9]", self._waiting[-1]):
            self._refuse_token("a number or a name")
        token = self._waiting.pop()
        if not token.isidentifier():
            return repr(float(token))
        if self._skips("("):
            return self._call(token)
        if token not in self._scope and (token == "time" or token.lower() in _LITERALS):
            return _LITERALS.get(token.lower(), token)
        alias = f"name{len(self.meanings)}"
        self.meanings[alias] = self._scope.get(token, own_name(token))
        return alias

    def _call(self, name: str) -> str:
        if name not in _ARGUMENT_COUNTS:
            self.refuse(f"PEtab has no function {name}; {suggest(name, _ARGUMENT_COUNTS)}")
        arguments = [self._binary(0)]
        while self._skips(","):
            arguments.append(self._binary(0))
        self._expect(")")
        if len(arguments) not in _ARGUMENT_COUNTS[name]:
            self.refuse(f"{name} has the wrong number of arguments, {len(arguments)}.")
        if name == "log":
            return f"({'/'.join(f'ln({argument})' for argument in arguments)})"
        return f"{name}({', '.join(arguments)})"

    def _skips(self, token: str) -> bool:
        """Whether it comes next, and so has been passed."""
        is_next = self._waiting[-1] == token
        if is_next:
            self._waiting.pop()
        return is_next

    def _expect(self, token: str) -> None:
        if not self._skips(token):
            self._refuse_token(f"an operator or {repr(token) if token else 'the end'}")

    def _refuse_token(self, wanted: str) -> NoReturn:
        token = self._waiting[-1]
        self.refuse(f"it {f'has {token!r}' if token else 'ends'} where {wanted} should be.")
