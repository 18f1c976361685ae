"""Equations as trees.

PySD's own parser of equations hands parts of them to `eval`, so they never reach it.
"""

import re
from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeAlias, TypeVar

from uqlab.core.errors import ModelError
from uqlab.formats.vensim.source import Dialect, Table, key, spelling
from uqlab.solvers.fixed_step import NOT_AVAILABLE

DEEPEST = 100
QUOTED = r'"(?:\\.|[^"\\])*+"'

Item = TypeVar("Item")


class Name(NamedTuple):
    text: str
    subscripts: tuple[str, ...] = ()  # as keys; one that is summed over ends in "!" or is "*"


class Call(NamedTuple):
    function: Name
    arguments: list["Tree"]


class Operations(NamedTuple):
    """The engine's operations with their further operands, applied to `first` in turn."""

    first: "Tree"
    steps: list[tuple[str, list["Tree"]]]


Tree: TypeAlias = float | Name | Call | Operations | Table

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NAME = {"vensim": r"[^\W\d][\w$'& ]*", "xmile": r"\.?[^\W\d][\w$.]*"}
_WORDS = ("if", "then", "else", "and", "or", "not", "mod")
_OPERATIONS = {"=": "==", "<>": "!=", ":mod:": "%", ":and:": "and", ":or:": "or"}
_LEVELS = {  # from the loosest binding to the tightest
    "vensim": [[":or:"], [":and:"], ["=", "<>", "<", "<=", ">", ">="], ["+", "-"], ["*", "/"]],
    "xmile": [[":or:"], [":and:"], ["=", "<>"], ["<", "<=", ">", ">="], ["+", "-"],
              ["*", "/", ":mod:"]],
}  # fmt: skip


def parse(text: str, dialect: Dialect) -> list[Tree]:
    """One tree, or several for a list of numbers."""
    if tabbed := re.fullmatch(r"tabbed[ _]array *\((.*)\)", text, re.IGNORECASE):
        text = ",".join(tabbed[1].split())
    parser = _Parser(text, dialect)
    trees = [parser.expression()]
    while (parser.accept(",") or parser.accept(";")) and parser.next:
        trees.append(parser.expression())
    parser.expect("")
    return trees


class _Parser:
    """Recursive descent, with precedence climbing for the binary operators."""

    def __init__(self, text: str, dialect: Dialect) -> None:
        self.text = text
        self.dialect = dialect
        self.position = 0
        self.depth = 0
        self.levels = {sign: n for n, signs in enumerate(_LEVELS[dialect]) for sign in signs}
        pattern = (
            rf"\{{[^{{}}]*\}}|(?P<number>{NUMBER})|(?P<name>{QUOTED}|{_NAME[dialect]})"
            r"|(?P<sign>:[A-Za-z ]+:|<[>=]|>=|\S)"
        )
        self.tokens: list[tuple[str, str]] = []
        for match in re.finditer(pattern, text):
            kind = match.lastgroup  # None for a comment
            token = match[0]
            if kind == "name" and dialect == "xmile" and token.lower() in _WORDS:
                self.tokens.append((f":{token.lower()}:", token))
            elif kind:
                self.tokens.append((token.lower() if kind == "sign" else kind, token))
        self.tokens += [("", "")] * 4

    @property
    def next(self) -> str:
        return self.tokens[self.position][0]

    def accept(self, kind: str) -> bool:
        if self.next != kind:
            return False
        self.position += 1
        return True

    def expect(self, kind: str) -> str:
        if not self.accept(kind):
            self.stop()
        return self.tokens[self.position - 1][1]

    def stop(self) -> NoReturn:
        where = repr(self.tokens[self.position][1].strip()) if self.next else "its end"
        raise ModelError(f"The equation {self.text!r:.200} cannot be read at {where}; correct it.")

    def listed(self, item: Callable[[], Item], closing: str) -> list[Item]:
        items = [] if self.next == closing else [item()]
        while self.accept(","):
            items.append(item())
        self.expect(closing)
        return items

    def expression(self, level: int = 0) -> Tree:
        first = self.signed()
        steps: list[tuple[str, list[Tree]]] = []
        while self.levels.get(self.next, -1) >= level:
            sign = self.next
            self.expect(sign)
            steps.append((_OPERATIONS.get(sign, sign), [self.expression(self.levels[sign] + 1)]))
            if sign in (":and:", ":or:"):  # the engine's give one of their operands, not 0 or 1
                steps.append(("!=", [0.0]))
        return Operations(first, steps) if steps else first

    def until(self, closing: str) -> Tree:
        tree = self.expression()
        self.expect(closing)
        return tree

    def signed(self) -> Tree:
        self.depth += 1
        if self.depth > DEEPEST:
            raise ModelError(f"The equation is nested more than {DEEPEST} deep; split it up.")
        tree: Tree
        if self.accept("+"):
            tree = self.signed()
        elif self.accept("-"):
            tree = Operations(self.signed(), [("negative", [])])
        elif self.accept(":not:"):
            operand = self.expression(2) if self.dialect == "vensim" else self.signed()
            tree = Operations(operand, [("not", [])])
        else:
            tree = self.atom()
            if self.accept("^"):
                tree = Operations(tree, [("pow", [self.signed()])])
        self.depth -= 1
        return tree

    def atom(self) -> Tree:
        if self.next == "number":
            return float(self.expect("number"))
        if self.accept(":na:"):
            return NOT_AVAILABLE
        if self.accept(":if:"):
            condition = self.until(":then:")
            yes = self.until(":else:")
            return Operations(condition, [("if", [yes, self.expression()])])
        if self.accept("("):
            ahead = [
                kind for kind, _ in self.tokens[self.position : self.position + 4] if kind != "-"
            ]
            if ahead[0] == "[" or ahead[:3] == ["(", "number", ","]:
                return self.table()
            return self.until(")")
        text = spelling(self.expect("name"))
        name = Name(text, tuple(self.listed(self.subscript, "]")) if self.accept("[") else ())
        return Call(name, self.listed(self.expression, ")")) if self.accept("(") else name

    def subscript(self) -> str:
        if self.dialect == "xmile" and self.next in ("*", "number"):
            return self.expect(self.next)
        name = key(self.expect("name"))
        return f"{name}!" if self.accept("!") else name

    def table(self) -> Table:
        if self.accept("["):  # how the graph is drawn
            while self.next not in ("]", ""):
                self.position += 1
            self.expect("]")
            self.expect(",")
        points = sorted(self.listed(self.point, ")"), key=lambda point: point[0])
        return Table(tuple(x for x, _ in points), tuple(y for _, y in points))

    def point(self) -> tuple[float, float]:
        self.expect("(")
        return self.number(","), self.number(")")

    def number(self, closing: str) -> float:
        value = (-1 if self.accept("-") else 1) * float(self.expect("number"))
        self.expect(closing)
        return value
