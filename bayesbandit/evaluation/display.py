"""Which of a comparison's tables to show, and how to read them."""

from bayesbandit.evaluation.comparison import Comparison, spelled_totals
from bayesbandit.families import FAMILIES
from bayesbandit.results.display import TextTable, text_table


def regret_in_words(comparison: Comparison) -> str:
    benchmark = FAMILIES[comparison.study["family"]].display.benchmark
    return f"Regret is the reward given up against {benchmark}."


def comparison_tables(comparison: Comparison, most: int) -> list[TextTable]:
    ranking = comparison.ranking[
        ["problem", "rank", "label", "behind", "behind_lower", "behind_upper", "verdict", "told"]
    ]
    ranking = ranking.drop(
        columns=[each for each in ("problem", "told") if not ranking[each].any()]
    )
    totals = spelled_totals(comparison).drop(columns="reward_se")
    undefined = [name for name in totals if f"{name}_se" in totals and totals[name].isna().all()]
    totals = totals.drop(columns=[name + end for name in undefined for end in ("", "_se")])
    study = comparison.study
    size = f"{study['rounds']:,} rounds, over {study['replicates']:,} simulated replicates"
    regrets = f"{regret_in_words(comparison)} {FAMILIES[study['family']].display.other_regrets}"
    return [
        text_table(
            "Ranking",
            ranking.rename(columns={"label": "learner"}),
            most,
            "Reward behind the best learner, paired by replicate, with a 90% interval.",
        ),
        text_table(
            "Totals",
            totals,
            most,
            f"After {size}, ± one standard error. {regrets}".strip(),
        ),
    ]
