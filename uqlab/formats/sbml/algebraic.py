"""Algebraic rules that are linear in their variables, solved by elimination."""

import ast
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from uqlab.core.errors import ModelError
from uqlab.core.wording import listing
from uqlab.symbolic.expressions import Expression, parse

_PLACE = "an algebraic rule"


class _Line(NamedTuple):
    """The formula slope*x + rest. Both can stand as operands."""

    slope: str
    rest: str


class _NotLinearError(Exception):
    pass


def solve_rules(
    rules: Sequence[str], variables: Sequence[str], named: Mapping[str, str]
) -> dict[str, str]:
    """A formula for each of the `variables` that the rules 0 = f determine.

    The rules may reach them through the `named` formulas. The rule with the fewest is solved first.
    """
    formulas = {name: parse(text, f"the formula for {name}") for name, text in named.items()}
    unsolved = [parse(rule, _PLACE) for rule in rules]
    solved: dict[str, str] = {}
    while unsolved:
        unknowns = []
        for rule in unsolved:
            reached = _reached(rule, formulas)
            unknowns.append([name for name in variables if name in reached and name not in solved])
        choices = min(unknowns, key=len)
        rule = unsolved[unknowns.index(choices)]
        if not choices:
            raise _refusal(
                rule, "has no variable left to determine; declare one that is not constant"
            )
        if len(choices) > 1 and len(set().union(*unknowns)) != len(unsolved):
            raise _refusal(
                rule, f"could determine any of {listing(choices)}; make all but one constant"
            )
        name, text = _solution(rule, choices, formulas)
        solved[name] = text
        formulas[name] = parse(text, _PLACE)
        unsolved.remove(rule)
    return solved


def _solution(
    rule: Expression, choices: Sequence[str], formulas: Mapping[str, Expression]
) -> tuple[str, str]:
    """For the first of these variables in which the rule is linear."""
    for name in choices:
        try:
            slope, rest = _Splitter(name, formulas).line(rule.tree)
            is_negative = slope in ("(-1)", "((-1))")
            text = rest if is_negative else _product(_sum("0", "-", rest), "/", slope)
            return name, ast.unparse(parse(text, _PLACE).tree).replace(" ** ", "^")
        except (_NotLinearError, RecursionError):
            continue
    raise _refusal(rule, f"is not linear in {listing(choices)}; write it as an assignment rule")


class _Splitter:
    """Writes formulas as lines in one variable."""

    def __init__(self, variable: str, formulas: Mapping[str, Expression]) -> None:
        self._formulas = formulas
        self._lines: dict[str, _Line] = {variable: _Line("1", "0")}
        self._dependent = {variable}
        while more := {
            name
            for name, formula in formulas.items()
            if name not in self._dependent and self._dependent.intersection(formula.names)
        }:
            self._dependent |= more

    def line(self, node: ast.expr) -> _Line:
        if not self._depends(node):
            return _Line("0", f"({ast.unparse(node)})")
        match node:
            case ast.Name(name):
                if name not in self._lines:
                    self._lines[name] = self.line(self._formulas[name].tree)
                return self._lines[name]
            case ast.UnaryOp(ast.USub(), operand):
                return _Line(*(_sum("0", "-", part) for part in self.line(operand)))
            case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
                sign = "+" if isinstance(operator, ast.Add) else "-"
                pairs = zip(self.line(left), self.line(right), strict=True)
                return _Line(*(_sum(one, sign, other) for one, other in pairs))
            case ast.BinOp(left, ast.Mult(), right) if not self._depends(left):
                factor = self.line(left).rest
                return _Line(*(_product(part, "*", factor) for part in self.line(right)))
            case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right) if not self._depends(
                right
            ):
                sign = "*" if isinstance(operator, ast.Mult) else "/"
                factor = self.line(right).rest
                return _Line(*(_product(part, sign, factor) for part in self.line(left)))
            case ast.IfExp(test, one, other) if not self._depends(test):
                pairs = zip(self.line(one), self.line(other), strict=True)
                return _Line(*(f"({a} if ({ast.unparse(test)}) else {b})" for a, b in pairs))
        raise _NotLinearError

    def _depends(self, node: ast.expr) -> bool:
        parts = ast.walk(node)
        return any(isinstance(part, ast.Name) and part.id in self._dependent for part in parts)


def _sum(left: str, sign: str, right: str) -> str:
    if right == "0":
        return left
    if left == "0":
        return right if sign == "+" else f"(-{right})"
    return f"({left} {sign} {right})"


def _product(left: str, sign: str, right: str) -> str:
    if right == "1" or (left == "0" and sign == "*"):
        return left
    return right if (left, sign) == ("1", "*") else f"({left}{sign}{right})"


def _reached(rule: Expression, formulas: Mapping[str, Expression]) -> set[str]:
    names = set[str]()
    front = set(rule.names)
    while front:
        names |= front
        front = {used for name in front & formulas.keys() for used in formulas[name].names} - names
    return names


def _refusal(rule: Expression, fault: str) -> ModelError:
    return ModelError(
        f'uqlab does not support the algebraic rule "0 = {rule.text:.200}", which {fault}.',
        rule.text,
    )
