"""The built-in functions of Vensim and XMILE, as formulas.

A formula is in Vensim's syntax, and `y` is its own result. It may use the engine's `OPERATIONS` and
the `STATEFUL` functions of `delays`, which come first, and the functions of Vensim.
"""

import math
from functools import cache

from uqlab.formats.vensim.source import Dialect
from uqlab.formats.vensim.syntax import Tree, parse
from uqlab.symbolic.expressions import ONE_ARGUMENT

OPERATIONS = {name: name for name in (*ONE_ARGUMENT, "min", "max", "if")} | {"remainder": "%"}
_SAME = ["abs", "exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"]  # as the engine's

REDUCTIONS = {
    "vensim": {"sum": "+", "prod": "*", "vmin": "min", "vmax": "max"},
    "xmile": {"sum": "+", "prod": "*", "min": "min", "max": "max", "mean": "+"},
}

# The kind of `Table` as which each of these reads a lookup, if not as the lookup's own.
LOOKUP_KINDS = {
    "lookup": "",
    "lookup extrapolate": "extrapolate",
    "lookup backward": "discrete",
    "lookup forward": "forward",
}

# These act once a time step, and programs differ on what that means within a Runge-Kutta step.
STEPWISE = {"step", "pulse", "pulse train", "delay", "delay fixed", "delay n", "sample if true",
            "previous"}  # fmt: skip

_RAMP = "if(time > from, slope * (min(time, to) - from), 0)"
_BOTH = {
    **{f"{name}(x)": f"{name}(x)" for name in _SAME},
    **{f"arc{name}(x)": f"a{name}(x)" for name in ("sin", "cos", "tan")},
    "ln(x)": "log(x)",
    "min(a, b)": "min(a, b)",
    "max(a, b)": "max(a, b)",
    "if then else(test, a, b)": "if(test, a, b)",
    "step(height, from)": "if(time + dt/2 > from, height, 0)",
    "delay1(x, t)": "material_delay(x, t, x, 1)",
    "delay3(x, t)": "material_delay(x, t, x, 3)",
    "trend(x, t, growth)": (
        "zidz(x - information_delay(x, t, x/(1 + growth*t), 1),"
        " t * abs(information_delay(x, t, x/(1 + growth*t), 1)))"
    ),
}
_VENSIM = {
    "time()": "time",
    "integ(rate, first)": "stock(rate, first)",
    "initial(x)": "previous(y, x)",
    "active initial(x, first)": "initially(x, first)",
    "game(x)": "x",
    "log(x, base)": "log(x) / log(base)",
    "power(x, p)": "x^p",
    "integer(x)": "if(x < 0, ceil(x), floor(x))",
    "modulo(a, b)": "sign(a) * remainder(abs(a), abs(b))",
    "quantum(a, b)": "if(b > 0, b * integer(a/b), a)",
    "xidz(a, b, x)": "if(abs(b) < 1e-6, x, a/b)",
    "zidz(a, b)": "xidz(a, b, 0)",
    "ramp(slope, from, to)": f"held({_RAMP})",
    "pulse(from, width)": "time + dt/2 > from :and: time + dt/2 < from + if(width, width, dt)",
    "pulse train(from, width, every, to)": (
        "time + dt/2 > from :and: time - dt/2 < to"
        " :and: modulo(time + dt/2 - from, every) < max(width, dt)"
    ),
    "delay1i(x, t, first)": "material_delay(x, t, first, 1)",
    "delay3i(x, t, first)": "material_delay(x, t, first, 3)",
    "delay n(x, t, first, n)": "delay_n(x, t, first, n)",
    "delay fixed(x, t, first)": "lag(x, t, first)",
    "smooth(x, t)": "information_delay(x, t, x, 1)",
    "smoothi(x, t, first)": "information_delay(x, t, first, 1)",
    "smooth3(x, t)": "information_delay(x, t, x, 3)",
    "smooth3i(x, t, first)": "information_delay(x, t, first, 3)",
    "smooth n(x, t, first, n)": "smooth_n(x, t, first, n)",
    "forecast(x, t, ahead)": "x * (1 + ahead * zidz(x - smooth(x, t), t * smooth(x, t)))",
}
_XMILE = {
    "time()": "time",
    "dt()": "dt",
    "starttime()": "start",
    "stoptime()": "stop",
    "pi()": repr(math.pi),
    "inf()": "1/0",
    "init(x)": "previous(y, x)",
    "previous(x)": "previous(x, 0)",
    "previous(x, first)": "previous(x, first)",
    "log10(x)": "log10(x)",
    "int(x)": "floor(x)",
    "safediv(a, b)": "if(b, a/b, 0)",
    "safediv(a, b, x)": "if(b, a/b, x)",
    "ramp(slope, from, to)": _RAMP,
    "ramp(slope, from)": "slope * max(time - from, 0)",
    "pulse(size, from)": "size/dt * pulse(from, dt)",
    "pulse(size, from, every)": (
        "size/dt * if(every > 0, pulse train(from, dt, every, 1/0), pulse(from, dt))"
    ),
    "delay(x, t)": "lag(x, unchanging(t), x)",
    "delay(x, t, first)": "lag(x, unchanging(t), first)",
    "delay1(x, t, first)": "material_delay(x, t, first, 1)",
    "delay3(x, t, first)": "material_delay(x, t, first, 3)",
    "delayn(x, t, n)": "material_delay(x, t, x, n)",
    "delayn(x, t, n, first)": "material_delay(x, t, first, n)",
    "smth1(x, t)": "information_delay(x, t, x, 1)",
    "smth1(x, t, first)": "information_delay(x, t, first, 1)",
    "smth3(x, t)": "information_delay(x, t, x, 3)",
    "smth3(x, t, first)": "information_delay(x, t, first, 3)",
    "smthn(x, t, n)": "information_delay(x, t, x, n)",
    "smthn(x, t, n, first)": "information_delay(x, t, first, n)",
    "trend(x, t)": "trend(x, t, 0)",
    "forcst(x, t, ahead)": "x * (1 + ahead * trend(x, t, 0))",
    "forcst(x, t, ahead, g)": "x * (1 + ahead * trend(x, t, g))",
}


@cache
def functions(dialect: Dialect) -> dict[str, dict[int, tuple[list[str], Tree]]]:
    """The arguments and the formula, by name and number of arguments."""
    by_name: dict[str, dict[int, tuple[list[str], Tree]]] = {}
    for heading, formula in (_BOTH | (_VENSIM if dialect == "vensim" else _XMILE)).items():
        name, _, listed = heading.removesuffix(")").partition("(")
        arguments = listed.replace(",", " ").split()
        by_name.setdefault(name, {})[len(arguments)] = arguments, parse(formula, "vensim")[0]
    return by_name
