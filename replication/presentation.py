"""Markdown tables and plots for the replication."""

import matplotlib.pyplot as plt

TITLES = {
    2: "RMSE of MVR over that of OLS",
    3: "RMSE of MVR over that of WLS",
    4: "Interval length of MVR over that of OLS",
    5: "Interval length of MVR over that of WLS",
}
NAMES = {
    "ols": "OLS",
    "linear": "linear MVR",
    "exp": "exp MVR",
    "linear wls": "linear WLS",
    "exp wls": "exp WLS",
}


def markdown(frame):
    lines = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def by_alpha(frame, index):
    wide = frame.pivot(index=index, columns="alpha", values="cell").sort_index(
        ascending=[False, True]
    )
    return markdown(wide.rename(columns=lambda alpha: f"alpha = {alpha:g}").reset_index())


def published_tables(compared):
    cells = [
        f"{r.ratio:.1f} / {r.published_ratio} / {r.difference:+.1f}" for r in compared.itertuples()
    ]
    return "".join(
        f"### Table {number}: {TITLES[number]}\n\n"
        f"Times 100. Each cell is ours / published / difference.\n\n"
        f"{by_alpha(part, ['scale', 'n'])}\n"
        for number, part in compared.assign(cell=cells).groupby("table")
    )


def agreement(compared):
    allowed = (0.08 * compared.published_ratio).where(compared.n == 20, 3)
    beyond = compared[compared.difference.abs() > allowed]
    text = f"{len(beyond)} of {len(compared)} ratios differ by over 3 points (8% at n = 20).\n"
    return text + (markdown(beyond.round(2)) if len(beyond) else "")


def hc3_table(tested):
    pairs = tested.pivot(index=["estimator", "n", "alpha"], columns="cov").dropna()
    cells = [
        f"{row['rejected', 'HC0']:.1f} / {row['rejected', 'HC3']:.1f} / {row['length', 'HC3']:.3g}"
        for _, row in pairs.iterrows()
    ]
    table = by_alpha(pairs.index.to_frame(index=False).assign(cell=cells), ["estimator", "n"])
    return (
        "### HC3 on the same samples\n\nEach cell is the percentage that a 5% test rejects with "
        f"HC0 / with HC3 / the mean length of the HC3 interval.\n\n{table}\n"
    )


def curves(ax, rows, value, style, labelled):
    for shade, (n, curve) in enumerate(rows.groupby("n")):
        colour, label = plt.cm.viridis(shade / 6.5), f"n = {n}" if labelled else None
        ax.plot(curve.alpha, curve[value], style, color=colour, label=label)
    ax.set_xticks(rows.alpha.unique())
    ax.grid(alpha=0.3)


def select(tested, estimator, cov):
    return tested[(tested.estimator == estimator) & (tested["cov"] == cov)]


def finish(figure, axes, path):
    for ax in axes[-1]:
        ax.set_xlabel("heteroskedasticity, alpha")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=100)


def plot_rejections(tested, path):
    figure, axes = plt.subplots(
        2, 2, figsize=(10, 7.5), sharex=True, sharey=True, layout="constrained"
    )
    for column, scale in enumerate(["linear", "exp"]):
        for ax, rival in zip(axes[:, column], ["ols", f"{scale} wls"], strict=True):
            curves(ax, select(tested, scale, "HC0"), "rejected", "-", True)
            curves(ax, select(tested, rival, "HC0"), "rejected", "--", False)
            ax.axhline(5, color="black", linewidth=1)
            ax.set_title(f"{NAMES[scale]} (solid) and {NAMES[rival]} (dashed)")
    axes[0, 0].set_ylim(bottom=0)
    figure.supylabel("rejections of the true value by a 5% test, %")
    finish(figure, axes, path)


def plot_hc3(tested, path):
    figure, axes = plt.subplots(
        2, 3, figsize=(11, 7), sharex=True, sharey="row", layout="constrained"
    )
    for column, estimator in zip(axes.T, ["ols", "linear", "exp"], strict=True):
        for ax, value in zip(column, ["rejected", "length"], strict=True):
            curves(ax, select(tested, estimator, "HC3"), value, "-", True)
            curves(ax, select(tested, estimator, "HC0"), value, ":", False)
        column[0].axhline(5, color="black", linewidth=1)
        column[0].set_title(f"{NAMES[estimator]}: HC3 (solid), HC0 (dotted)")
    axes[0, 0].set(ylabel="rejections by a 5% test, %", ylim=(0, None))
    axes[1, 0].set(ylabel="mean length of the 95% interval", yscale="log")
    finish(figure, axes, path)
