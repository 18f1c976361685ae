"""Derive us_prevalence_nhanes.csv from NHANES records, which are not in this repository.

Usage: python data/derive_us_prevalence.py FOLDER. The folder holds nhanes_<cycle>.csv.gz, each
with a row per person and the CDC's columns of demographics and body measures.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

CLASSES = {"overweight_or_obese": 25, "obese": 30, "severely_obese": 40}


def summarise(people: pd.DataFrame) -> dict[str, float]:
    """Percentages of adults who are not pregnant, and the error of obesity by linearisation."""
    used = (people["RIDAGEYR"] >= 20) & (people["RIDEXPRG"] != 1) & people["BMXBMI"].notna()
    weights = people["WTMEC2YR"] * used / (people["WTMEC2YR"] * used).sum()
    bmi = np.floor(10 * people["BMXBMI"] + 0.5 + 1e-9) / 10  # as published: half up, one decimal
    shares = {name: weights @ (bmi >= least) for name, least in CLASSES.items()}
    parts = weights * ((bmi >= CLASSES["obese"]) - shares["obese"])
    strata = parts.groupby([people["SDMVSTRA"], people["SDMVPSU"]]).sum().groupby("SDMVSTRA")
    shares["obese_se"] = np.sqrt((strata.size() * strata.var()).sum())
    return {name: round(100 * share, 2) for name, share in shares.items()}


def derive(folder: Path) -> pd.DataFrame:
    cycles = map(pd.read_csv, sorted(folder.glob("nhanes_*.csv.gz")))
    return pd.DataFrame({"period": people["cycle"][0], **summarise(people)} for people in cycles)


if __name__ == "__main__":
    target = Path(__file__).with_name("us_prevalence_nhanes.csv")
    derive(Path(sys.argv[1])).to_csv(target, index=False, lineterminator="\n")
