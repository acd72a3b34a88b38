"""Draw time against p, on one thread, into docs/images/scaling.png."""

from pathlib import Path

from matplotlib.figure import Figure

from compare import fit_seconds, gram_seconds
from suites import workloads

ALL_PAIRS = [200, 500, 1000, 2000, 5000, 10_000, 20_000]


def main() -> None:
    curves: dict[str, dict[int, float]] = {"bcd": {}, "bcd, bandwidth=3": {}, "Gram matrix": {}}
    for p in [*ALL_PAIRS, 50_000, 100_000, 200_000]:
        X, settings = workloads.staged(p, 200)
        curves["bcd, bandwidth=3"][p] = fit_seconds(X, bandwidth=3, **settings)[0]
        if p <= 50_000:
            curves["bcd"][p] = fit_seconds(X, **settings)[0]
        if p in ALL_PAIRS:
            curves["Gram matrix"][p] = gram_seconds(X)

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for (name, times), style in zip(curves.items(), ("o-", "s-", "k:"), strict=True):
        ax.loglog(list(times), list(times.values()), style, markersize=4, label=name)
    ax.set(xlabel="columns, p", ylabel="seconds", title="One fit of L(p, 200), one thread")
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "scaling.png", dpi=110)


if __name__ == "__main__":
    main()
