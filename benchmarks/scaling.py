"""Ten times the work against the usual size; and an agent's speed and memory."""

from collections.abc import Callable
from functools import partial

import numpy as np

import bayesbandit
from bayesbandit.families import FAMILIES
from benchmarks.harness import Cost, Row, once, peak_memory, warm
from benchmarks.rollouts import THOMPSON
from benchmarks.yardsticks import eight_schools


def nudging_rows(times: int) -> Callable:
    return partial(
        bayesbandit.nudging.fit, bayesbandit.nudging.simulate(rounds=100_000 * times).log, cost=0.5
    )


def restless_arms(times: int) -> Callable:
    return partial(bayesbandit.restless.fit, bayesbandit.restless.simulate(arms=10_000 * times).log)


def study(rounds: int, replicates: int, arms: int) -> Callable:
    problem = {"arms": arms, "budget": arms // 10}
    return partial(
        bayesbandit.evaluate,
        "restless",
        ["thompson"],
        problem=problem,
        rounds=rounds,
        replicates=replicates,
    )


WORK = {
    "`fit nudging`, 1,000,000 rows against 100,000": nudging_rows,
    "`fit restless`, 100,000 arms against 10,000": restless_arms,
    "`evaluate`, 5,000 rounds against 500": lambda times: study(500 * times, 100, 50),
    "`evaluate`, 1,000 replicates against 100": lambda times: study(500, 100 * times, 50),
    "`evaluate`, 500 arms against 50": lambda times: study(500, 100, 50 * times),
}


def tenfold(name: str, schools: Cost) -> list[Row]:
    usual, work = warm(WORK[name](1), 1), WORK[name](10)
    # A large fit runs once, so its time includes what it compiles. That counts against it.
    large = once(work)[1] if "fit" in name else warm(work, 1).seconds
    rows = [Row(name, large, usual.seconds, 12, compiling=usual.compiling, memory=peak_memory())]
    if WORK[name] is restless_arms:
        work = "the peak memory of that fit, against eight schools"
        rows.append(Row(work, peak_memory(), schools.memory, 6.9, "MB"))
    return rows


def _agent(family: str) -> tuple[bayesbandit.Agent, Callable]:
    arms, rng = [f"arm-{i}" for i in range(100)], np.random.default_rng(0)
    agent = bayesbandit.Agent(
        family, arms=arms, **({"cost": 0.5} if family == "nudging" else {"budget": 10})
    )

    def round() -> float:
        states = (
            dict(zip(arms, rng.integers(2, size=100).tolist(), strict=True))
            if family == "restless"
            else None
        )
        decision, seconds = once(lambda: agent.decide(states))
        if states is None:
            agent.observe(decision, {arm: rng.random() for arm in decision.arms})
        return seconds

    return agent, round


def numpy_round(family: str, rounds: int) -> float:
    """The mean seconds for a round of the NumPy `thompson`, with the agent's arms and budget."""
    simulator, (loop, constants) = FAMILIES[family].simulator, THOMPSON[family]
    sizes = {
        "nudging": {},
        "recharging": {"budget": 10},
        "restless": {"budget": 10, "episode": rounds},
    }
    rng = np.random.default_rng(0)
    instance = simulator.instance(simulator.problem(arms=100, **sizes[family]), rounds, rng)
    return warm(partial(loop, instance, rng, constants())).seconds / rounds


def decide(family: str, target: float, rounds: int = 2_000) -> list[Row]:
    """Each side's figure is its mean over a run, and the best of three runs counts."""
    means, firsts = [], []
    for _ in range(3):
        _, round = _agent(family)
        first, _, *seconds = (round() for _ in range(rounds))
        firsts.append(first)
        means.append(np.mean(seconds))
    memory = peak_memory()
    work = f"`Agent.decide`, {family} `thompson`, 100 arms, against a round in NumPy"
    against = numpy_round(family, rounds)
    return [Row(work, min(means), against, target, compiling=firsts[0], memory=memory)]


def growth() -> list[Row]:
    """The peak resident size sees XLA's memory too, at the price of the allocator's slack."""
    agent, round = _agent("recharging")
    for _ in range(2_000):
        round()
    before = peak_memory()
    for _ in range(100_000):
        round()
    grown = peak_memory() - before
    history = sum(column.nbytes for column in agent._memory.ledger.read().values()) / 2**20
    work = "memory growth over 100,000 decisions, against the history's rows"
    return [Row(work, grown, history, 1.05, "MB")]


def jobs() -> list[Callable]:
    return [
        *(partial(tenfold, name, eight_schools()) for name in WORK),
        partial(decide, "nudging", 9.1),
        partial(decide, "recharging", 11),
        partial(decide, "restless", 2.8),
        growth,
    ]
