"""An emulator's predictions against the true values."""

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from uqlab.core.cells import Layout
from uqlab.core.numbers import standard_errors
from uqlab.core.wording import percent
from uqlab.emulation.accuracy import output_scores
from uqlab.results.axes import amount_axis, log_axis, needs_log
from uqlab.results.description import ModelDescription, q2_text
from uqlab.results.plotting import COLOURS, GREY, legend, panels

MOST_POINTS = 2000  # in a panel, besides the worst
WORST = 50
MOST_BARS = 400  # points that get their intervals


def predicted_against_true(data: xr.Dataset, description: ModelDescription, level: float) -> Figure:
    """A panel for each output that varies, the worst first."""
    q2 = output_scores(data).set_index("output")["q2"]
    layout = Layout.of(data)
    outputs = q2.index.tolist() or layout.outputs
    handles: dict[str, Artist] = {}
    with panels(len(outputs), height=3.6 if len(outputs) < 3 else 2.9) as (figure, grid):
        for axes, output in zip(grid, outputs, strict=False):
            measure = description.measure(output)
            true, predicted, sd = measure.factor * _shown(data, layout.rows[output])
            reach = standard_errors(level) * sd
            missed = np.abs(predicted - true) > reach
            kinds = {
                f"within its {percent(level)} interval": (~missed, COLOURS[0], "o"),
                "outside it": (missed, COLOURS[1], "x"),
            }
            for name, (points, colour, marker) in kinds.items():
                handles[name] = axes.scatter(
                    true[points],
                    predicted[points],
                    s=11,
                    c=colour,
                    marker=marker,
                    lw=0.9,
                    alpha=0.6,
                )
            if needs_log(true) and min(true.min(), predicted.min()) > 0:
                log_axis(axes.xaxis)
                log_axis(axes.yaxis)
            ends = [true.min(), true.max()]
            (handles["exact"],) = axes.plot(ends, ends, color=GREY, lw=0.8, zorder=0.9)
            if len(true) <= MOST_BARS:
                limits = axes.get_ylim()
                axes.vlines(
                    true, predicted - reach, predicted + reach, COLOURS[0], lw=0.5, alpha=0.3
                )
                axes.set_ylim(limits)
            score = f": Q² {q2_text(q2[output])}" if output in q2 else ""
            axes.set_title(description.label(output) + score)
            axes.set_box_aspect(1 if len(outputs) > 1 else 0.7)
            amount_axis(axes.xaxis, measure.unit, measure.heading("the model"))
            amount_axis(axes.yaxis, measure.unit, measure.heading("the emulator"))
        legend(figure, handles)
    return figure


def _shown(data: xr.Dataset, cells: range) -> np.ndarray:
    """The true value, the prediction and its sd of some of the points, the worst among them."""
    points = np.array(
        [data[name].values[cells].ravel() for name in ("observed", "predicted", "sd")]
    )
    points = points[:, np.isfinite(points).all(axis=0)]
    if points.shape[1] <= MOST_POINTS:
        return points
    worst = np.argsort(np.abs(points[1] - points[0]))[-WORST:]
    others = np.random.default_rng(0).choice(points.shape[1], MOST_POINTS, replace=False)
    return points[:, np.union1d(worst, others)]
