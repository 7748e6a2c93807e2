"""Sites as data frames, with a target of every kind, and fits to them."""

import warnings

import numpy as np
import pandas as pd

import onehop
from node_service.data.design.folds import Dealer

NUMBERS = ["a", "b", "c"]


def sites(counts=(70, 40, 90, 55), seed=0):
    """The columns differ in scale and offset, and the last site lacks a level of `ward`."""
    random = np.random.default_rng(seed)
    frames = []
    for at, count in enumerate(counts):
        x = random.normal(size=(count, 3)) + 0.3 * random.normal(size=3)
        ward = random.integers(2 if at == len(counts) - 1 else 3, size=count)
        score = x @ [0.8, -0.5, 0.0] + 0.4 * ward
        frame = pd.DataFrame(x * [1, 100, 0.01] + [0, 5000, 0], columns=NUMBERS)
        frame["ward"] = np.array(["east", "north", "west"])[ward]
        frame["y"] = 3 + score + (1 + 0.3 * x[:, 0] ** 2) * random.normal(size=count)
        frame["ill"] = (score + random.logistic(size=count) > 1).astype(int)
        frame["visits"] = random.poisson(np.exp(0.5 * score))
        frame["grade"] = np.array(["A", "B", "C"])[
            np.digitize(score + random.logistic(size=count), [0, 1.5])
        ]
        frame["w"] = random.uniform(0.5, 3, count)
        frame["part"] = random.integers(4, size=count)
        frames.append(frame)
    return frames


def pooled(frames):
    """With each row's site, and its place there."""
    numbered = (each.assign(site=at, row=range(len(each))) for at, each in enumerate(frames))
    return pd.concat(numbered, ignore_index=True)


def design(table, features=NUMBERS):
    """The columns that a model has, but for the intercept."""
    return pd.get_dummies(table[features], drop_first=True).to_numpy(float)


def fit(frames, target, features=NUMBERS, simulate=True, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return onehop.fit(frames, target, features=features, simulate=simulate, **options)


def dealt(frames, folds):
    """The fold of each of the pooled rows."""
    dealers = (Dealer(folds, f"site{at}") for at in range(len(frames)))
    return np.concatenate(
        [dealer.deal(len(each)) for dealer, each in zip(dealers, frames, strict=True)]
    )
