"""What a fit of recovery curves advises."""

import dataclasses

import numpy as np

from bayesbandit.recharging.advice import advise, recovery_times


def test_the_advice_never_promises_more_plays_than_slots(fits):
    curves = np.array([[0.5, 0.5, 0.5], [0.1, 0.1, 0.1], [0, 0, 1.0]])
    draws = fits["recharging"].posterior["curve"] * 0 + curves
    fit = dataclasses.replace(fits["recharging"], advice=[], posterior=draws.to_dataset())
    plan = advise(fit, 1)[1].plan
    assert "'item-1' every round when there is room, and 'item-3' every 3 rounds" in plan


def test_recovery_times_by_hand():
    assert recovery_times(np.array([[2, 2.5, 2.95, 3], [1, 1, 1, 1]])).tolist() == [3, 1]
