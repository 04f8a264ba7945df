"""The picture of the workloads' speed-ups."""

import matplotlib.pyplot as plt

_TICKS = [0.5, 1, 2, 4, 8]


def save_chart(path, groups):
    """`groups` has, for each title, the speed-ups by name."""
    figure, axes = plt.subplots(
        1, len(groups), figsize=(4 * len(groups), 3.6), squeeze=False, layout="constrained"
    )
    for axis, (title, speed_ups) in zip(axes[0], groups.items(), strict=True):
        values = list(speed_ups.values())
        colours = ["tab:blue" if value >= 1 else "tab:red" for value in values]
        bars = axis.barh(list(speed_ups), [value - 1 for value in values], left=1, color=colours)
        axis.bar_label(bars, [f"{value:.1f}" for value in values], padding=3)
        axis.axvline(1, color="black", linewidth=1)
        axis.set(xscale="log", xlim=(0.5, 10), title=title, xlabel="speed-up over the fastest peer")
        axis.set_xticks(_TICKS, map(str, _TICKS))
        axis.minorticks_off()
        axis.invert_yaxis()
        axis.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
