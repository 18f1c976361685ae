"""libSBML's trees of mathematics as the engine's expressions."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, NoReturn

from uqlab.core.errors import ModelError
from uqlab.models.outputs import RESERVED_OUTPUTS
from uqlab.symbolic.expressions import KEYWORDS, MOST_BRACKETS, MOST_CHARACTERS, parse

if TYPE_CHECKING:
    import libsbml

UNDEFINED = "(0/0)"
MOST_WORK = 200_000  # nodes in one formula, once its functions are written out
SLACK = 1e-6  # the relative error of a solution that a constraint allows for
_CONSTANTS = {
    "NAME_AVOGADRO": "6.02214179e23",
    "CONSTANT_E": repr(math.e),
    "CONSTANT_PI": repr(math.pi),
    "CONSTANT_TRUE": "1",
    "CONSTANT_FALSE": "0",
}
_PARSER_CONSTANTS = ("pi", "avogadro", "exponentiale")
_CHAINS = {  # what joins the arguments, and the value of none
    "PLUS": (" + ", "0"),
    "TIMES": ("*", "1"),
    "LOGICAL_AND": (" and ", "1"),
    "LOGICAL_OR": (" or ", "0"),
}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_SAME = ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign", "log2")
_INVERSE = {
    "sin": "asin({0})",
    "cos": "acos({0})",
    "tan": "atan({0})",
    "sinh": "(sign({0})*log(abs({0}) + sqrt({0}^2 + 1)))",
    "cosh": "log({0} + sqrt({0}^2 - 1))",
    "tanh": "(log((1 + {0})/(1 - {0}))/2)",
}
_RECIPROCAL = {"csc": "sin", "sec": "cos", "cot": "tan"}
_RECIPROCAL |= {f"{name}h": f"{other}h" for name, other in _RECIPROCAL.items()}
# Stirling's series (Abramowitz and Stegun 1964, Handbook of Mathematical Functions, 6.1.41),
# which once it is rounded is exact up to 15!, and beyond that has a relative error below 1e-12.
_STIRLING = (
    f"floor(0.5 + sqrt({2 * math.pi!r}*{{0}})*({{0}}/{math.e!r})^{{0}}"
    "*exp(1/(12*{0}) - 1/(360*{0}^3) + 1/(1260*{0}^5) - 1/(1680*{0}^7)))"
)
_FORMS = {  # by name and number of arguments
    **{(name, 1): f"{name}({{0}})" for name in _SAME},
    **{(f"arc{name}", 1): form for name, form in _INVERSE.items()},
    **{(name, 1): f"(1/{other}({{0}}))" for name, other in _RECIPROCAL.items()},
    **{(f"arc{k}", 1): _INVERSE[v].replace("{0}", "(1/{0})") for k, v in _RECIPROCAL.items()},
    ("minus", 1): "(-{0})",
    ("minus", 2): "({0} - {1})",
    ("divide", 2): "({0}/{1})",
    ("power", 2): "({0}^{1})",
    ("ceiling", 1): "ceil({0})",
    ("ln", 1): "log({0})",
    ("log", 1): "log10({0})",
    ("log", 2): "(log({1})/log({0}))",
    ("root", 1): "sqrt({0})",
    ("root", 2): "({1}^(1/{0}))",
    ("quotient", 2): "(sign({0}/{1})*floor(abs({0}/{1})))",
    ("rem", 2): "(sign({0})*(abs({0}) % abs({1})))",
    ("factorial", 1): (
        f"(({_STIRLING} if {{0}} > 1 else 1) if 0 <= {{0}} <= floor({{0}}) else {UNDEFINED})"
    ),
    ("not", 1): "(not {0})",
    ("implies", 2): "((not {0}) or {1})",
}


def own_name(identifier: str) -> str:
    """An identifier, with `_` added if uqlab needs that name itself."""
    is_reserved = identifier.rstrip("_") in ("t", *KEYWORDS, *RESERVED_OUTPUTS)
    return f"{identifier}_" if is_reserved else identifier


class Formulas:
    """Of one model, whose functions are written out where they are called.

    A call of `rateOf` or `delay` becomes a `fresh` name, which the caller defines once it knows
    the whole model.
    """

    def __init__(self, model: libsbml.Model, fresh: Callable[[str], str]) -> None:
        self.model = model
        self.time = "t"  # what stands for the file's time
        self.rates: dict[str, str] = {}  # the name of each symbol's rate
        self.delays: dict[tuple[str, str], str] = {}  # the name for each formula and lag
        self._fresh = fresh
        self._work = 0
        self._has_slack = False

    def __call__(
        self, tree: libsbml.ASTNode | None, location: str, scope: Mapping[str, str] | None = None
    ) -> str:
        """`scope` has the text of any names that do not stand for themselves."""
        self._location = location
        self._work = 0
        if tree is None:
            self._refuse("no formula")
        return bare(self._text(tree, scope or {}, 0))

    def condition(self, tree: libsbml.ASTNode, location: str, *, slack: bool = False) -> str:
        """A formula that is 1 or 0. With `slack`, ==, <= and >= allow for the solver's error."""
        self._has_slack = slack
        text = self(tree, location)
        self._has_slack = False
        return bare(_as_condition(f"({text})", location))

    def by_name(self, elements: Iterable[libsbml.SBase], kind: str) -> dict[str, str]:
        """The formulas of rules or assignments, by what they set. Some have none."""
        formulas = {}
        for element in elements:
            if element.isSetMath():
                symbol = (
                    element.getSymbol() if hasattr(element, "getSymbol") else element.getVariable()
                )
                formulas[own_name(symbol)] = self(element.getMath(), f"{kind} for {symbol}")
        return formulas

    def of_text(self, text: str, location: str, scope: Mapping[str, str]) -> str:
        """From a formula as PEtab writes it."""
        import libsbml

        self._location = location
        if len(text) > MOST_CHARACTERS // 10 or text.count("(") > 20 * MOST_BRACKETS:
            self._refuse("a formula that is too long")
        if not text:
            raise ModelError(f"There is no formula for {location}; give one.")
        text = text.replace("**", "^")
        if _is_ambiguous(text):
            self._refuse("a^b^c or log(a, b), which tools read in two ways")
        # The parser would take a parameter named pi or avogadro for its own constant.
        aliases = {name: f"{name}{'_' * len(text)}" for name in _PARSER_CONSTANTS if name in scope}
        text = re.sub(r"\w+", lambda word: aliases.get(word[0], word[0]), text)
        scope = {**scope, **{alias: scope[name] for name, alias in aliases.items()}}
        settings = libsbml.L3ParserSettings()
        settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_LN)
        settings.setComparisonCaseSensitivity(True)
        settings.setParseUnits(False)
        settings.setModel(self.model)
        tree = libsbml.parseL3FormulaWithSettings(text, settings)
        if tree is None:
            raise ModelError(f"Cannot read {location}: {libsbml.getLastParseL3Error():.300}")
        calls = len(self.rates) + len(self.delays)
        formula = self(tree, location, scope)
        if len(self.rates) + len(self.delays) > calls:
            self._refuse("delay or rateOf outside the SBML model")
        return formula

    def _text(self, node: libsbml.ASTNode, scope: Mapping[str, str], depth: int) -> str:
        """It can stand as an operand as it is."""
        self._work += 1
        if depth > MOST_BRACKETS or self._work > MOST_WORK:
            self._refuse("a formula that is too long or too deeply nested")
        kind = _kinds()[node.getType()]
        if node.isNumber():
            value = node.getValue()
            text = repr(value).removesuffix(".0").replace("inf", "1/0").replace("nan", "0/0")
            return text if 0 <= value < math.inf and text[0] != "-" else f"({text})"
        if kind == "NAME":
            if not node.getName().isidentifier():  # or it would be read as a formula
                self._refuse(f"the name {node.getName()!r:.60}")
            return scope.get(node.getName(), own_name(node.getName()))
        if kind == "NAME_TIME":
            return self.time
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        operands = _operands(node, chain=kind in _CHAINS)
        arguments = [self._text(operand, scope, depth + 1) for operand in operands]
        text = self._applied(node, kind, arguments, depth)
        if len(text) > MOST_CHARACTERS:
            self._refuse("a formula that is too long")
        return text

    def _applied(self, node: libsbml.ASTNode, kind: str, arguments: list[str], depth: int) -> str:
        name = node.getName() if kind == "FUNCTION" else kind.split("_", 1)[-1].lower()
        function = self.model.getFunctionDefinition(name) if kind == "FUNCTION" else None
        if function:
            if function.getBody() is None or function.getNumArguments() != len(arguments):
                self._refuse(f"the function {name} with other arguments than it is defined for")
            names = [function.getArgument(n).getName() for n in range(len(arguments))]
            return self._text(
                function.getBody(), dict(zip(names, arguments, strict=True)), depth + 1
            )
        name = name.lower() if name in ("Abs", "Min", "Max") else name  # as SymPy writes them
        if kind in ("LOGICAL_AND", "LOGICAL_OR", "LOGICAL_IMPLIES"):
            arguments = [_as_condition(argument, self._location) for argument in arguments]
        if kind in _CHAINS:
            joint, empty = _CHAINS[kind]
            return f"({joint.join(arguments)})" if arguments else empty
        if kind.startswith("RELATIONAL_"):
            tests = [self._compared(a, _RELATIONS[name.upper()], b) for a, b in pairwise(arguments)]
            return f"({' and '.join(tests) or 1})"
        if kind == "FUNCTION_RATE_OF" and len(arguments) == 1:
            return self._rate_of(*arguments)
        if kind == "FUNCTION_DELAY" and len(arguments) == 2:
            return self._delayed(*arguments)
        if name == "factorial" and len(arguments) == 1 and arguments[0].isdigit():
            whole = int(arguments[0])
            return repr(float(math.factorial(whole))) if whole <= 170 else "(1/0)"
        if name == "xor":
            count = " + ".join(f"({argument} != 0)" for argument in arguments) or "0"
            return f"(({count}) % 2 == 1)"
        if name in ("min", "max") and arguments:
            return f"{name}({', '.join(arguments)})" if arguments[1:] else arguments[0]
        if name == "piecewise":
            pieces = zip(arguments[::2], arguments[1::2], strict=False)
            otherwise = arguments[-1] if len(arguments) % 2 else UNDEFINED
            return f"({''.join(f'{value} if {test} else ' for value, test in pieces)}{otherwise})"
        if (name, len(arguments)) not in _FORMS:
            self._refuse(f"the function {node.getName() or name}")
        return _FORMS[name, len(arguments)].format(*arguments)

    def _compared(self, left: str, relation: str, right: str) -> str:
        if not (self._has_slack and relation in ("==", "<=", ">=")):
            return f"{left} {relation} {right}"
        slack = f"{SLACK}*(abs({left}) + abs({right}))"
        at_most = f"{left} - {right} <= {slack}"
        at_least = f"{right} - {left} <= {slack}"
        return {"<=": at_most, ">=": at_least, "==": f"{at_most} and {at_least}"}[relation]

    def _rate_of(self, symbol: str) -> str:
        if not symbol.isidentifier() or symbol == self.time:
            self._refuse("rateOf of anything but a variable")
        if symbol not in self.rates:
            self.rates[symbol] = self._fresh(f"{symbol}_rate")
        return self.rates[symbol]

    def _delayed(self, formula: str, lag: str) -> str:
        if (formula, lag) not in self.delays:
            stem = formula if formula.isidentifier() else f"formula_{len(self.delays) + 1}"
            self.delays[formula, lag] = self._fresh(f"{stem}_delayed")
        return self.delays[formula, lag]

    def _refuse(self, feature: str) -> NoReturn:
        raise ModelError(
            f"uqlab does not support {feature}, in {self._location}; rewrite that part."
        )


def bare(operand: str) -> str:
    """Without the brackets that let it stand as an operand."""
    return operand[1:-1] if operand[0] == "(" else operand


def _as_condition(operand: str, location: str) -> str:
    """Any number but 0 counts as true."""
    return operand if _is_condition(parse(operand, location).tree) else f"({operand} != 0)"


def _is_condition(tree: ast.expr) -> bool:
    match tree:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()) | ast.Constant(0 | 1):
            return True
        case ast.IfExp(_, one, other):
            return _is_condition(one) and _is_condition(other)
    return False


def _is_ambiguous(text: str) -> bool:
    """Looks at each level of brackets, from the inside."""
    while not re.search(r"\^[-+\s]*([\d.]+[eE][-+])?[\w.\s]+\^|(?<!\w)log\s*\([^()]*,", text):
        text, replaced = re.subn(r"\([^()]*\)", " _", text)
        if not replaced:
            return False
    return True


def _operands(node: libsbml.ASTNode, chain: bool) -> list[libsbml.ASTNode]:
    """For a `chain`, a + (b + c) has three, so that a long sum is not deep."""
    operands = []
    waiting = [node]
    while waiting:
        current = waiting.pop()
        if current is node or (chain and current.getType() == node.getType()):
            waiting += [current.getChild(n) for n in reversed(range(current.getNumChildren()))]
        else:
            operands.append(current)
    return operands


@cache
def _kinds() -> dict[int, str]:
    import libsbml

    return {value: name[4:] for name, value in vars(libsbml).items() if name.startswith("AST_")}
