"""The result of `HistoryMatching`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from uqlab.fitting import stored
from uqlab.fitting.history_matching.section import with_waves
from uqlab.fitting.mcmc.posterior import Posterior
from uqlab.results.section import Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HistoryMatch(Posterior):
    """A posterior that was sampled on an emulator, with the record of the waves that led to it.

    It has `converged` if something matches the data, the emulator was good enough and the sampler
    met its targets.
    """

    @property
    def matched(self) -> bool:
        """Whether some parameters match the data. If none do, the draws are no posterior."""
        return bool(self.settings["matched"])

    def residuals(self, level: float = 0.95) -> pd.DataFrame:
        """A row per observation. If nothing matches, there are no prediction intervals.

        Those of the widened draws would hold the very observations that no parameters can meet.
        """
        rows = super().residuals(level)
        return rows if self.matched else rows.assign(lower=np.nan, upper=np.nan)

    def waves(self) -> pd.DataFrame:
        """A row per wave: its runs, how many of them failed, and the `share_left` of the prior.

        A run is one point, in all experiments. `q2` is the share of the predictions' variance that
        the wave's emulator explains in runs that it was not fitted to, and `coverage` the share of
        those within its 95% intervals. `error` is its typical error in one observation, in sds of
        the noise, over the region that the wave began with. That is not the error where the
        posterior lies, which is `settings["emulator_error"]` and can be far smaller.
        """
        names = ["runs", "failed", "share_left", "q2", "coverage", "error"]
        table = pd.DataFrame({name: self.dataset[f"wave_{name}"].values for name in names})
        table.insert(0, "wave", table.index + 1)
        return table

    def design(self) -> pd.DataFrame:
        """A row per run, with its parameters. The index has its wave, and whether it failed."""
        data = self.dataset
        levels = [data["design_wave"].values, data["design_failed"].values.astype(bool)]
        index = pd.MultiIndex.from_arrays(levels, names=["wave", "failed"])
        return pd.DataFrame(data["design"].values.T, index, stored.fitted_names(data))

    def implausibility(self) -> pd.DataFrame:
        """A row per fitted observation, with the `closest` prediction: that of the best parameters.

        `implausibility` is its miss in sds of the noise, the discrepancy and the emulator's error
        together. `met` is false for those that keep the model from matching.
        """
        data = self.dataset
        rows = self.residuals()
        table = rows.drop(
            columns=["fitted", "sd", "lower", "upper", "residual", "held_out"]
        ).assign(
            closest=data["match_closest"].values,
            implausibility=data["match_implausibility"].values,
            met=~data["match_unmet"].values.astype(bool),
        )
        return table[~rows["held_out"]]

    def plot_waves(self) -> "Figure":
        """How the region shrank and the emulator's error fell, and where each wave's runs lay."""
        from uqlab.fitting.history_matching.plots import waves

        return waves(self)

    def section(self, level: float) -> Section:
        return with_waves(super().section(level), self)
