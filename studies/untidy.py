"""Simulated logs with the untidiness of real ones. None comes from a model that the fit uses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Wear = Callable[[np.ndarray], np.ndarray]  # the share of an effect that is left at each age


class Pilot(NamedTuple):
    log: pd.DataFrame
    flags: dict[str, Any]
    truth: np.ndarray  # [arm, age]: the curve of the average person on the average day


def steady(age: np.ndarray) -> np.ndarray:
    return np.ones(np.shape(age))


def decaying(age: np.ndarray) -> np.ndarray:
    return 0.2 + 0.8 * 0.5 ** (age / 5)


def slight(share: float) -> Wear:
    """Nearly a straight line, which has lost that share by age 28."""
    return lambda age: 1 - share * (1 - 0.5 ** (age / 56)) / (1 - 0.5**0.5)


def cliff(age: np.ndarray) -> np.ndarray:
    return np.where(age < 14, 1, 0.2)


def _trial(
    day: np.ndarray, sent: np.ndarray, reward: np.ndarray, effect: Wear, **more: Any
) -> Pilot:
    log = pd.DataFrame(
        {"arm": np.where(sent, "nudge", "none"), "age": day, "reward": reward} | more
    )
    return Pilot(log, {"control": "none"}, effect(np.arange(day.max() + 1))[None])


def people_differ(rng: np.random.Generator, wear: Wear, people: int = 30) -> Pilot:
    person, day, _ = np.indices((people, 28, 5)).reshape(3, -1)
    sent = rng.random(len(day)) < 0.5
    own, change = rng.normal(0, 0.5, (2, people))
    effect = 0.5 * wear(day) + own[person] + change[person] * (day / 27 - 0.5)
    reward = rng.normal(rng.normal(3, 1, people)[person] + sent * effect, 1)
    return _trial(day, sent, reward, lambda age: 0.5 * wear(age), unit=person)


def weekdays(rng: np.random.Generator, wear: Wear) -> Pilot:
    day = np.arange(28).repeat(800)
    sent = rng.random(len(day)) < 0.5
    baseline = 0.3 * (day % 7 >= 5) + rng.normal(0, 0.12, 28)[day]
    reward = rng.normal(baseline + sent * 0.15 * wear(day), 1)
    return _trial(day, sent, reward, lambda age: 0.15 * wear(age))


def no_control(rng: np.random.Generator, wear: Wear) -> Pilot:
    day, curve = np.arange(21).repeat(600), 1 + 0.6 * wear(np.arange(21))
    reward = rng.normal((curve + rng.normal(0, 0.1, 21))[day], 1)
    return Pilot(pd.DataFrame({"arm": "nudge", "time": day, "reward": reward}), {}, curve[None])


def ad_clicks(rng: np.random.Generator, wear: Wear) -> Pilot:
    ad, day = np.indices((2, 30)).reshape(2, -1)
    curves = np.outer([0.02, 0.015], 1 + wear(np.arange(30))) / 2
    trials = rng.integers(20_000, 80_001, len(day))
    rate = curves[ad, day] * rng.lognormal(-(0.15**2) / 2, 0.15, len(day))
    log = {"arm": np.array(["A", "B"])[ad], "time": day, "trials": trials}
    return Pilot(pd.DataFrame(log | {"reward": rng.binomial(trials, rate)}), {}, curves)


def revenue(rng: np.random.Generator, wear: Wear) -> Pilot:
    day = np.arange(21).repeat(1000)
    sent = rng.random(len(day)) < 0.85
    buys = rng.random(len(day)) < 0.02 + 0.05 * sent * wear(day)
    reward = buys * rng.lognormal(3, 1.2, len(day))
    return _trial(day, sent, reward, lambda age: 0.05 * wear(age) * np.exp(3 + 1.2**2 / 2))


def parallel_groups(rng: np.random.Generator, wear: Wear) -> Pilot:
    person, day = np.indices((120, 28)).reshape(2, -1)
    level = rng.normal(0, 0.7, (120, 28))
    for today in range(1, 28):
        level[:, today] = 0.9 * level[:, today - 1] + np.sqrt(1 - 0.9**2) * level[:, today]
    sent = person % 2 == 1
    baseline = rng.normal(0, 0.5, 120)[person] + level.ravel()
    reward = rng.normal(baseline + sent * 0.6 * wear(day), 0.5)
    return _trial(day, sent, reward, lambda age: 0.6 * wear(age), unit=person)


def strong_effect(rng: np.random.Generator, wear: Wear) -> Pilot:
    person, day = np.indices((200, 28)).reshape(2, -1)
    sent = rng.random(len(day)) < 0.5
    reward = rng.normal(rng.normal(20, 4, 200)[person] + sent * 6 * wear(day), 4)
    return _trial(day, sent, reward, lambda age: 6 * wear(age), unit=person)


def modest_effect(rng: np.random.Generator, wear: Wear) -> Pilot:
    person, day = np.indices((200, 28)).reshape(2, -1)
    sent = rng.random(len(day)) < 0.5
    reward = rng.normal(rng.normal(3, 1, 200)[person] + sent * 0.6 * wear(day), 1)
    return _trial(day, sent, reward, lambda age: 0.6 * wear(age), unit=person)


def segments(rng: np.random.Generator, wear: Wear, people: int = 1500) -> Pilot:
    """Those who are least sent to respond most. The text changes every 12 days, and its age counts
    from a person's first send of it, so every row of age 0 is a send."""
    person, day = np.indices((people, 48)).reshape(2, -1)
    chance, response = np.array([[0.2, 0.45, 0.75], [1.5, 1, 0.5]])[:, person % 3]
    sent, text = rng.random(len(day)) < chance, day // 12
    first = pd.Series(day).where(sent).groupby([person, text]).transform("min")
    effect = 0.09 * response * wear((day - first).fillna(0).clip(0).to_numpy())
    log = {"unit": person, "time": day, "arm": np.where(sent, "nudge", "none"), "variant": text}
    log["reward"] = 1 * (rng.random(len(day)) < rng.beta(4, 16, people)[person] + sent * effect)
    log["propensity"] = np.where(sent, chance, 1 - chance)
    flags = {"control": "none", "variant": "variant"}
    return Pilot(pd.DataFrame(log), flags, 0.09 * wear(np.arange(12))[None])


def rare_clicks(rng: np.random.Generator, wear: Wear) -> Pilot:
    """About 46 clicks in all, so that many of the 34 items have none."""
    item, day = rng.integers(34, size=10_000), rng.integers(7, size=10_000)
    curve = 0.0046 * wear(np.arange(7))
    log = {"arm": item, "age": day, "reward": 1 * (rng.random(10_000) < curve[day])}
    return Pilot(pd.DataFrame(log), {}, np.tile(curve, (34, 1)))


def one_of_four(rng: np.random.Generator, wear: Wear) -> Pilot:
    """The truth is that of the first type alone, the only one that changes."""
    person, day = np.indices((100, 28)).reshape(2, -1)
    arm = rng.integers(5, size=len(day))
    effect = np.where(arm, np.array([0, 6, 5, 4, 0])[arm], 1.4 * wear(day))
    log = {"arm": np.array([*"abcd", "none"])[arm], "age": day, "unit": person}
    reward = rng.normal(rng.normal(20, 4, 100)[person] + effect, 2)
    truth = 1.4 * wear(np.arange(28))[None]
    return Pilot(pd.DataFrame(log | {"reward": reward}), {"control": "none"}, truth)


def _recovered(wear: Wear, delay: np.ndarray) -> np.ndarray:
    """From 0 toward 0.8 for a decaying `wear`, with a half-life of 2.5 rounds."""
    return 1 - wear(2 * (np.minimum(delay, 8) - 1))


def heavy_users(rng: np.random.Generator, wear: Wear) -> Pilot:
    person, day, item = np.indices((80, 60, 3)).reshape(3, -1)
    keen, own = rng.normal(size=(2, 80))
    log = pd.DataFrame({"unit": person, "time": day, "arm": item})
    log = log[rng.random(len(log)) < 0.25 * np.exp(0.4 * keen[person])]
    delay, who = log.groupby(["unit", "arm"])["time"].diff().fillna(8), log["unit"].to_numpy()
    mean = 0.2 * log["arm"] + (0.6 + 0.3 * own[who]) * _recovered(wear, delay)
    curves = 0.2 * np.arange(3)[:, None] + 0.6 * _recovered(wear, np.arange(1, 9))
    return Pilot(log.assign(reward=rng.normal(mean + keen[who], 1)), {"max_delay": 8}, curves)


def seasons(rng: np.random.Generator, wear: Wear) -> Pilot:
    week, item = np.indices((156, 4)).reshape(2, -1)
    log = pd.DataFrame({"time": week, "arm": item})
    log = log[rng.random(len(log)) < 0.5 - 0.3 * week / 156]
    delay = log.groupby("arm")["time"].diff().fillna(8).clip(upper=8).astype(int)
    curves = np.outer([20, 40, 60, 120], 1 + 0.6 * _recovered(wear, np.arange(1, 9)))
    t = np.arange(156)
    demand = (0.8 + 0.4 * t / 155 + 0.1 * np.sin(2 * np.pi * t / 52)) * rng.gamma(100, 0.01, 156)
    mean = curves[log["arm"], delay - 1] * demand[log["time"]] / demand[log["time"]].mean()
    sold = rng.poisson(mean * rng.gamma(25, 1 / 25, len(log)))
    return Pilot(log.assign(reward=sold), {"max_delay": 8}, curves)


LOGS: dict[str, dict[str, Callable[[np.random.Generator, Wear], Pilot]]] = {
    "nudging": {
        "people differ": people_differ,
        "weekdays": weekdays,
        "no control": no_control,
        "ad clicks": ad_clicks,
        "revenue": revenue,
        "parallel groups": parallel_groups,
    },
    "recharging": {"heavy users": heavy_users, "seasons": seasons},
}
