"""Simulated logs of people who tire of messages. They share no code with the package."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

CONTROL = "none"
Share = Callable[[np.ndarray], np.ndarray]  # the share of something that is left at a dose or day


def steady(x: np.ndarray) -> np.ndarray:
    return np.ones(np.shape(x))


@dataclass(frozen=True)
class Falling:
    rate: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-self.rate * x)


def cliff(dose: np.ndarray) -> np.ndarray:
    return np.where(dose < 1, 1, 0.1)


@dataclass(frozen=True)
class World:
    """A pilot, and the people in it. Day 0 is a Monday, and everyone starts on it with no dose.

    A day's mean outcome is the person's baseline, plus the type's effect if one is sent. Both
    depend on the dose before that day's send. A person who leaves does so after the day's outcome.
    """

    people: int = 1500
    days: int = 56

    # Outcomes.
    base: float = 0.05
    effects: tuple[tuple[str, float], ...] = (("tip", 0.18), ("reminder", 0.11))
    base_left: Share = Falling(0.1)  # by dose
    effect_left: Share = Falling(0.6)  # by dose
    effect_left_by_day: Share = steady
    weekend: float = 0.6  # a weekend day's baseline, as a share of a weekday's
    mood: float = 0.0  # the most by which a slowly moving mood scales the baseline
    noise: float | None = None  # the standard deviation of a continuous outcome; None for 0/1

    # The dose.
    memory: float = 0.8  # dose ← memory × (dose + sent)
    window: int | None = None  # if given, the dose is the count of sends in so many past days

    # The chance of leaving on a day.
    leaving: float = 0.0005
    leaving_if_sent: float = 0.001
    leaving_per_dose: float = 0.003  # if sent
    early_leaving: float = 0.0  # on day 0; it halves each week
    frailties: tuple[float, ...] = (1.0,)  # equally common multiples of the whole chance

    # Who is sent to.
    chances: tuple[float, ...] = (0.15, 0.4, 0.8)  # each person is given one
    targeted: bool = False  # the higher chances go to those with more base and response
    reactive: bool = False  # the chance follows yesterday's outcome and today's mood
    sends_at_weekends: bool = True
    cadences: tuple[int, ...] = ()  # if given, each person gets one in place of a chance

    @property
    def arms(self) -> list[str]:
        return [arm for arm, _ in self.effects]

    def log(self, rng: np.random.Generator) -> pd.DataFrame:
        """Run the pilot. There is a row for each person and day, until the person leaves."""
        people, types = self.people, len(self.effects)
        base, response = 3 * rng.beta(2, 4, (2, people))  # multiples with mean 1
        frailty = rng.choice(self.frailties, people)
        group = self._groups(rng, base + response)
        labels = np.array([*self.arms, CONTROL])
        sizes = np.array([*dict(self.effects).values(), 0])

        sends = np.zeros((self.days, people))
        mood, reward = rng.normal(size=people), np.zeros(people)
        present, rows = np.ones(people, bool), []
        for day in range(self.days):
            dose = self._dose(sends[:day])
            mood = 0.95 * mood + np.sqrt(1 - 0.95**2) * rng.normal(size=people)
            chance = self._send_chance(day, group, reward, mood)
            sends[day] = sent = rng.random(people) < chance
            arm = np.where(sent, rng.integers(types, size=people), types)
            mean = base * (1 + self.mood * np.tanh(mood)) * self._baseline(day, dose)
            mean += response * sizes[arm] * self._effect_share(day, dose)
            reward = self._outcome(rng, mean)
            left = rng.random(people) < frailty * self._hazard(day, dose, sent)
            today = {"unit": np.arange(people), "time": day, "arm": labels[arm], "reward": reward}
            today |= {"left": 1 * left, "propensity": np.where(sent, chance / types, 1 - chance)}
            rows.append(pd.DataFrame(today)[present])
            present &= ~left
        log = pd.concat(rows).sort_values(["unit", "time"], ignore_index=True)
        return log.drop(columns="propensity") if self.cadences else log

    def worth(self, arm: str | None, every: int | None, horizon: int) -> float:
        """The expected total outcome of a person sent `arm` on days 0, `every`, 2·`every`, ….

        It is exact, since base, response and mood scale the mean by 1 on average, and have no
        bearing on who leaves. With `every=None`, nothing is sent.
        """
        day, dose, sent, staying = self._course(every, horizon)
        size = 0 if every is None or arm is None else dict(self.effects)[arm]
        mean = self._baseline(day, dose) + sent * size * self._effect_share(day, dose)
        return float(staying[:-1] @ mean)

    def leavers(self, every: int | None, horizon: int) -> float:
        """The expected share of people who have left by the horizon, under that cadence."""
        *_, staying = self._course(every, horizon)
        return float(1 - staying[-1])

    def _course(self, every: int | None, horizon: int) -> tuple[np.ndarray, ...]:
        """Follow a cadence: the days, doses, sends, and the share still there as each day starts."""
        day = np.arange(horizon)
        sent = np.zeros(horizon) if every is None else 1.0 * (day % every == 0)
        dose = np.array([self._dose(sent[:today]) for today in day])
        hazard = np.outer(self.frailties, self._hazard(day, dose, sent))
        return day, dose, sent, np.append(1, np.cumprod(1 - hazard, axis=1).mean(axis=0))

    def _dose(self, past_sends: np.ndarray) -> np.ndarray:
        days_ago = np.arange(len(past_sends), 0, -1)
        weight = self.memory**days_ago if self.window is None else 1.0 * (days_ago <= self.window)
        return weight @ past_sends

    def _baseline(self, day: int | np.ndarray, dose: np.ndarray) -> np.ndarray:
        weekday = np.where(day % 7 >= 5, self.weekend, 1) * 7 / (5 + 2 * self.weekend)
        return self.base * weekday * self.base_left(dose)

    def _effect_share(self, day: int | np.ndarray, dose: np.ndarray) -> np.ndarray:
        return self.effect_left(dose) * self.effect_left_by_day(np.asarray(day))

    def _hazard(self, day: int | np.ndarray, dose: np.ndarray, sent: np.ndarray) -> np.ndarray:
        unprompted = self.leaving + self.early_leaving * 0.5 ** (day / 7)
        return unprompted + sent * (self.leaving_if_sent + self.leaving_per_dose * dose)

    def _outcome(self, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        if self.noise is not None:
            return rng.normal(mean, self.noise)
        assert mean.max() <= 1, "A chance above 1 would make `worth` wrong."
        return 1 * (rng.random(len(mean)) < mean)

    def _groups(self, rng: np.random.Generator, keenness: np.ndarray) -> np.ndarray:
        """Share the people equally among the chances or the cadences."""
        order = keenness if self.targeted else rng.random(self.people)
        return order.argsort().argsort() * len(self.cadences or self.chances) // self.people

    def _send_chance(
        self, day: int, group: np.ndarray, last_reward: np.ndarray, mood: np.ndarray
    ) -> np.ndarray:
        if day % 7 >= 5 and not self.sends_at_weekends:
            return np.zeros(self.people)
        if self.cadences:
            return 1.0 * (day % np.array(self.cadences)[group] == 0)
        chance = np.array(self.chances)[group]
        if not self.reactive:
            return chance
        odds = chance / (1 - chance) * np.exp((last_reward > self.base) + 0.7 * mood)
        return np.clip(odds / (1 + odds), 0.05, 0.95)


TIRELESS = World(base_left=steady, effect_left=steady, leaving_if_sent=0, leaving_per_dose=0)

WORLDS: dict[str, World] = {
    "default": World(),
    "no fatigue": TIRELESS,
    "no fatigue, no leavers": replace(TIRELESS, leaving=0),
    "window": World(window=7, base_left=Falling(0.06), effect_left=Falling(0.35)),
    "long memory": World(
        memory=0.95, base_left=Falling(0.025), effect_left=Falling(0.15), leaving_per_dose=0.0007
    ),
    "cliff": World(effect_left=cliff),
    "rare": World(people=5000, base=0.005, effects=(("tip", 0.018), ("reminder", 0.011))),
    "continuous": World(people=500, base=3, effects=(("tip", 2.0), ("reminder", 1.2)), noise=2),
    "small": World(people=150),
    "no effect": replace(TIRELESS, effects=(("tip", 0.0), ("reminder", 0.0))),
    "targeted": World(targeted=True),
    "reactive": World(reactive=True, mood=0.8),
    "no weekend sends": World(sends_at_weekends=False),
    "wears with the day": replace(TIRELESS, effect_left_by_day=Falling(0.03)),
    "early churn": World(early_leaving=0.02, frailties=(0.2, 0.6, 2.2)),
    "fixed cadences": World(cadences=(1, 2, 4, 7, 14)),
}
