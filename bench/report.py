"""Turn the measurements into Markdown and a plot."""

import matplotlib.pyplot as plt
import pandas as pd

CASE = ["size", "design", "scale"]


def cell(value):
    if isinstance(value, float):
        return "" if value != value else f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"
    return str(value)


def table(rows):
    frame = pd.DataFrame(rows)
    lines = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def headline(timings):
    rows = []
    for case, group in pd.DataFrame(timings).groupby(CASE, sort=False):
        ms = pd.to_numeric(group.set_index("method").ms, errors="coerce")
        rivals = ms.drop(["mvr", "reference", "lstsq", "statsmodels"]).dropna()
        rows.append(
            dict(zip(CASE, case, strict=True))
            | {
                "mvr, ms": ms["mvr"],
                "over lstsq": ms["mvr"] / ms["lstsq"],
                "over statsmodels": ms["mvr"] / ms["statsmodels"],
                "fastest peer": rivals.idxmin() if len(rivals) else "none finished",
                "peer over mvr": rivals.min() / ms["mvr"],
                "sweeps": group.set_index("method").sweeps["mvr"],
            }
        )
    return rows


def with_verdicts(ratios):
    def met(row):
        sign, limit = row["must"].split()
        return row["ratio"] <= float(limit) if sign == "<=" else row["ratio"] >= float(limit)

    return [row | {"met": row["must"] and ("yes" if met(row) else "NO")} for row in ratios]


def markdown(results):
    sections = {
        "Machine": [results["machine"]],
        "The whole fit against its peers": results["timings"] and headline(results["timings"]),
        "Other ratios": with_verdicts(results["ratios"]),
        "A sweep against the machine's limits": results["sweeps"],
        "Every timing": results["timings"],
    }
    return "".join(f"## {title}\n\n{table(rows)}\n\n" for title, rows in sections.items() if rows)


def plot(timings, path):
    frame = pd.DataFrame(timings).query("design == 'log-normal'")
    frame = frame.assign(ms=pd.to_numeric(frame.ms, errors="coerce"))
    styles = {
        "mvr": ("C3", "o"),
        "statsmodels": ("C0", "s"),
        "SLSQP": ("C2", "^"),
        "L-BFGS-B": ("C2", "v"),
        "Clarabel": ("C4", "D"),
        "reference": ("C7", "x"),
    }
    figure, axes = plt.subplots(
        1, 2, figsize=(10, 3.8), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (scale, group) in zip(axes, frame.groupby("scale", sort=False), strict=True):
        ms = group.pivot(index="size", columns="method", values="ms").loc[group["size"].unique()]
        for method, (colour, marker) in styles.items():
            if method in ms:
                ax.scatter(ms[method] / ms.lstsq, ms.index, c=colour, marker=marker, label=method)
        ax.axvline(1, color="black", linewidth=1)
        ax.set(xscale="log", xlabel="time over numpy.linalg.lstsq", title=f"{scale} scale")
        ax.grid(alpha=0.3)
        ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=5, fontsize=8, frameon=False
        )
    axes[0].invert_yaxis()
    figure.savefig(path, dpi=110)
