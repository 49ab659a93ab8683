"""The README's plot."""

import matplotlib as mpl
from matplotlib.figure import Figure

TITLES = {
    "aggregations": "OpenSearch: heavy aggregations",
    "bulks": "OpenSearch: bulks",
    "spread-bulks": "OpenSearch: bulks over all shards",
    "both-floods": "OpenSearch: both floods",
    "small-node": "OpenSearch: bulks, one small node",
    "filled-heap": "OpenSearch: bulks, heap nearly full",
    "task-flood": "Meilisearch: writes",
    "search-flood": "Meilisearch: searches",
}
FRONTS = {
    "direct": ("No gateway", "#b0b0b0"),
    "nginx": ("nginx limit_req and limit_conn", "#e69f00"),
    "shipped": ("weir-gateway, shipped policy", "#0072b2"),
}


def draw(served: dict[str, dict[str, float]], path: str) -> None:
    mpl.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9})
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    for offset, (front, (label, color)) in enumerate(FRONTS.items(), start=-1):
        places = [row + offset * 0.27 for row in range(len(served))]
        values = [by_front.get(front, 0) for by_front in served.values()]
        bars = axes.barh(places, values, 0.25, label=label, color=color)
        axes.bar_label(bars, fmt="%.0f", padding=2, fontsize=8)
    axes.set_yticks(range(len(served)), [TITLES[name] for name in served])
    axes.set(
        xlim=(0, 106), xlabel="Polite requests served in time during one key's flood, %"
    )
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})
