"""The flow diagram: states in a column, so that rates can be written out beside the arrows."""

from collections import defaultdict
from itertools import cycle
from typing import Any

from matplotlib.figure import Figure

from uqlab.core.card import ModelCard
from uqlab.core.plotting import COLOURS, GREY, panels, wrap

BOX = 0.21  # half a box's height, where states are 1 apart
SIDE = 0.85  # half its width


def flow_diagram(card: ModelCard) -> Figure:
    rates: dict[tuple[str | None, str | None], list[str]] = defaultdict(list)
    for source, target, rate in card.flows:
        rates[source, target].append(str(rate))
    level = {state: -float(row) for row, state in enumerate(card.states)}
    reaches = cycle((1.0, 1.5, 2.0))
    detours = any(a and b and abs(level[a] - level[b]) > 1 for a, b in rates)

    with panels(1, height=1.05 * len(level) - 0.4) as (figure, (axes,)):
        axes.set(xlim=(-5, 5), ylim=(0.6 - len(level), 0.5))
        axes.set_axis_off()
        for state, y in level.items():
            top, bottom = y + BOX, y - BOX
            axes.fill(
                [-SIDE, SIDE, SIDE, -SIDE], [top, top, bottom, bottom], fc="#E3F1FA", ec=COLOURS[0]
            )
            name = f"{card.labels[state]} ({state})" if state in card.labels else state
            axes.text(0, y, wrap(name, 18), ha="center", va="center", weight="bold", size=9)

        def arrow(path: list[tuple[float, float]], colour: str) -> None:
            axes.plot(*zip(*path[:-1], strict=True), color=colour, lw=1.1)
            style = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "lw": 1.1}
            axes.annotate("", path[-1], path[-2], arrowprops=style)

        for (source, target), texts in rates.items():
            write: Any = {"s": wrap(" + ".join(texts), 30), "va": "center", "size": 9}
            if source is None or target is None:
                y, side = level[str(source or target)], -1 if source is None else 1
                path = [(side * SIDE, y), (side * (SIDE + 0.7), y)]
                arrow(path[::side], GREY)
                if detours:  # which pass close outside
                    write["s"] = wrap(" + ".join(texts), 17)
                axes.text(side * (SIDE + 0.8), y, ha="left" if side > 0 else "right", **write)
                continue
            start, end = level[source], level[target]
            side = 1 if end < start else -1  # downward flows on the right, upward on the left
            start, end = start - side * BOX, end + side * BOX
            if abs(end - start) < 1:
                x, middle = side * 0.2, (start + end) / 2
                arrow([(x, start), (x, end)], "black")
            else:  # round the states between, clear of their own arrows
                x, near = side * (2.4 + next(reaches) * 0.5), side * 0.65
                first, last = start - side * 0.1, end + side * 0.13
                corners = [(near, first), (x, first), (x, last), (near, last)]
                arrow([(near, start), *corners, (near, end)], "black")
                middle, write["s"] = first - side * 0.2, wrap(" + ".join(texts), 16)
            axes.text(x + side * 0.1, middle, ha="left" if side > 0 else "right", **write)
    return figure
