"""Real engines under floods: with no gateway, behind nginx, and behind the shipped policy.

Name scenarios or fronts to run only those. WEIR_PLOT names a file for the plot.
"""

import os
import sys
from collections.abc import Callable
from functools import partial

import aliases
import on_meilisearch
import on_opensearch
from figures import Figure
from fronts import Front, nginx, no_gateway, shipped
from plot import draw

Scenario = Callable[[Front], list[Figure]]

SCENARIOS: dict[str, tuple[str, Scenario]] = {
    "aggregations": ("opensearch", on_opensearch.aggregations),
    "bulks": ("opensearch", on_opensearch.flood_of_bulks),
    "spread-bulks": (
        "opensearch",
        partial(on_opensearch.flood_of_bulks, is_spread=True),
    ),
    "both-floods": ("opensearch", on_opensearch.both_floods),
    "small-node": ("opensearch", on_opensearch.one_small_node),
    "filled-heap": ("opensearch", on_opensearch.filled_heap),
    "task-flood": ("meilisearch", on_meilisearch.task_flood),
    "search-flood": ("meilisearch", on_meilisearch.search_flood),
}
FRONTS = ["direct", "nginx", "shipped", "fixed"]


def show(title: str, figures: list[Figure], has_targets: bool) -> bool:
    """False if a target is missed."""
    print(title)
    for figure in figures:
        target = figure.target() if has_targets else ""
        verdict = "MISSED" if target and figure.is_missed() else ""
        print(f"  {figure.name:38}{figure.value:10.1f}  {target} {verdict}", flush=True)
    return not (has_targets and any(it.is_missed() for it in figures))


def beside_fixed_slots(figures: list[Figure]) -> Figure:
    def pace(figures: list[Figure]) -> float:
        return next(it.value for it in figures if it.name == "documents a second")

    best = 0.0
    for slots in [1, 2, 3]:
        fixed = on_opensearch.flood_of_bulks(on_opensearch.fixed_slots(slots))
        show(f"bulks, {slots} at a time by hand", fixed, has_targets=False)
        best = max(best, pace(fixed))
    return Figure(
        "documents, % of the best fixed setting", 100 * pace(figures) / best, 70
    )


def main(words: list[str]) -> bool:
    names = [*SCENARIOS, "aliases"]
    if unknown := set(words) - {*names, *FRONTS}:
        sys.exit(f"unknown: {', '.join(unknown)}; expected {', '.join(names + FRONTS)}")
    wanted = [it for it in FRONTS if it in words] or FRONTS
    served: dict[str, dict[str, float]] = {}
    is_met = True
    for name in [it for it in names if it in words] or names:
        if name == "aliases":
            for count in [10, 50_000]:
                figures = aliases.with_indexes(count)
                is_met &= show(f"aliases of {count} indexes", figures, has_targets=True)
            continue
        engine, scenario = SCENARIOS[name]
        fronts = {"direct": no_gateway, "nginx": nginx, "shipped": shipped(engine)}
        for front in (it for it in fronts if it in wanted):
            figures = scenario(fronts[front])
            if (name, front) == ("bulks", "shipped") and "fixed" in wanted:
                figures.append(beside_fixed_slots(figures))
            is_met &= show(f"{name}, {front}", figures, front == "shipped")
            served.setdefault(name, {})[front] = figures[0].value
    if "WEIR_PLOT" in os.environ:
        draw(served, os.environ["WEIR_PLOT"])
    return is_met


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
