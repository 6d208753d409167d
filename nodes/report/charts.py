"""The figures of a report. Each function fills one pair of axes."""

from datetime import UTC
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from nodes.report.digest import Digest, Sizes
from nodes.report.style import BLUE, GREY, INK, MUTED, ORANGE, SKY, VERMILLION, Units, draw_stations, name_stations
from pipeline.earth.stations import Network
from pipeline.records import NS_PER_S, Floats, Ints
from pipeline.statistics.counts import Counts
from pipeline.statistics.records import Figure

_MOST_SHAPES = 600  # more points than this become pixels, which bounds the size of the file
_MOST_POINTS = 20_000
_MOST_BARS = 100
_BIN = 0.1  # of magnitude
_DEPTHS = LinearSegmentedColormap.from_list("depth", ["#f2c53d", "#3aa58a", "#31688e", "#440154"])  # darkens steadily


def _shown(digest: Digest) -> Ints:
    """Of very many events, the largest and an even sample of the rest. The large ones come last, on top."""
    by_size = np.argsort(np.nan_to_num(digest.columns["magnitude"], nan=-np.inf), kind="stable")
    if len(by_size) <= _MOST_POINTS:
        return by_size
    half = _MOST_POINTS // 2
    return np.concatenate([by_size[np.linspace(0, len(by_size) - half - 1, half).astype(int)], by_size[-half:]])


def thinning(digest: Digest) -> str:
    half = _MOST_POINTS // 2
    return f" Shown are the largest {half:,} events and {half:,} others." * (len(digest.times_ns) > _MOST_POINTS)


def _areas(digest: Digest, magnitudes: Floats) -> Floats:
    known = digest.columns["magnitude"][np.isfinite(digest.columns["magnitude"])]
    least = float(np.clip(60 / max(len(digest.times_ns), 1) ** 0.25 / 7, 1, 3.5))
    low, high = (known.min(), max(known.max(), known.min() + 2)) if len(known) else (0, 1)
    areas: Floats = (least + 10 * np.nan_to_num((magnitudes - low) / (high - low)) ** 1.5) ** 2
    return areas


def _events(axes: Axes, digest: Digest, units: Units, across: Floats, up: Floats) -> Any:
    shown, heights = _shown(digest), digest.columns["depth_km"] * units.per_depth_km
    return axes.scatter(
        across[shown],
        up[shown],
        s=_areas(digest, digest.columns["magnitude"][shown]),
        c=heights[shown],
        cmap=_DEPTHS.reversed() if units.local else _DEPTHS,
        norm=Normalize(*np.percentile(heights, [1, 99])) if len(heights) else None,
        edgecolors="white",
        linewidths=0.3 if len(shown) <= _MOST_SHAPES else 0,
        alpha=0.9,
        rasterized=len(shown) > _MOST_SHAPES,
        zorder=2,
    )


def plan(axes: Axes, digest: Digest, network: Network, units: Units) -> None:
    draw_stations(axes, network, units, range(len(network.stations)))
    keys = [Line2D([], [], ls="", marker="^", color=INK, label="Station")]
    if len(digest.times_ns):
        points = _events(axes, digest, units, *(digest.columns[name] * units.per_km for name in ("x_km", "y_km")))
        bar = axes.figure.colorbar(points, ax=axes, label=units.axes[2], shrink=0.7, aspect=28)
        bar.ax.yaxis.set_inverted(not units.local)
    if len(known := digest.columns["magnitude"][np.isfinite(digest.columns["magnitude"])]):
        steps = np.array(
            MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(known.min(), max(known.max(), known.min() + 1))
        )
        steps = steps[(steps >= known.min()) & (steps <= max(known.max(), known.min() + 1))]
        for step, area in zip(steps, _areas(digest, steps), strict=True):
            keys.append(Line2D([], [], ls="", marker="o", color=GREY, ms=area**0.5, label=f"M {step:zg}"))
    spacing = {"handletextpad": 0.1, "columnspacing": 0.9, "borderaxespad": 0}
    axes.legend(handles=keys, loc="lower left", bbox_to_anchor=(0, 1.01), ncols=len(keys), **spacing)
    name_stations(axes, network, units)


def close_up(axes: Axes, digest: Digest, network: Network, units: Units) -> None:
    """The map of the events alone, without the farthest."""
    draw_stations(axes, network, units, range(len(network.stations)))
    places = np.array([digest.columns[name] * units.per_km for name in ("x_km", "y_km")])
    _events(axes, digest, units, places[0], places[1])
    low, high = np.percentile(places, [2, 98], axis=1)
    errors = np.nan_to_num(digest.horizontal_error_km, posinf=0)
    reach = max(0.65 * (high - low).max(), max(5 * errors, network.aperture_km / 1000, 1e-6) * units.per_km)
    axes.set_aspect("equal", adjustable="box")
    east, north = (low + high) / 2
    axes.set(xlim=(east - 1.2 * reach, east + 1.2 * reach), ylim=(north - reach, north + reach))
    axes.locator_params(nbins=6)
    name_stations(axes, network, units)


def section(axes: Axes, digest: Digest, network: Network, units: Units, along: int) -> None:
    """Along x (0) or y (1)."""
    across, heights = digest.columns[("x_km", "y_km")[along]], digest.columns["depth_km"]
    _events(axes, digest, units, across * units.per_km, heights * units.per_depth_km)
    places_km = network.positions_km
    axes.scatter(places_km[:, along] * units.per_km, places_km[:, 2] * units.per_depth_km, 24, INK, marker="^")
    axes.set(xlabel=units.axes[along], ylabel=units.axes[2])
    axes.set_aspect("equal", adjustable="datalim")
    axes.yaxis.set_inverted(not units.local)


def _dates(times_ns: Any) -> Any:
    return np.asarray(times_ns, np.int64).astype("datetime64[ns]")


def _time_axis(axes: Axes, span_ns: tuple[int, int]) -> None:
    locator = AutoDateLocator(tz=UTC, minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
    zeros = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    offsets = ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d %H:%M"]
    axes.xaxis.set_major_locator(locator)
    formatter = ConciseDateFormatter(locator, UTC, formats, offsets, zeros)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_formatter(formatter)
    margin_ns = max((span_ns[1] - span_ns[0]) // 50, 1000) if span_ns[1] > span_ns[0] else NS_PER_S
    axes.set(xlabel="Time (UTC)", xlim=_dates([span_ns[0] - margin_ns, span_ns[1] + margin_ns]))


def rate(axes: Axes, digest: Digest, span_ns: tuple[int, int]) -> None:
    counts = Counts(_MOST_BARS)
    for time_ns in (*span_ns, *digest.times_ns[:: max(1, len(digest.times_ns) // 1000)].tolist()):
        counts.add(time_ns)  # only for its round widths
    bins = counts.bins()
    edges_ns = np.array([bins[0].start_ns, *(each.end_ns for each in bins)])
    axes.stairs(np.diff(np.searchsorted(digest.times_ns, edges_ns)), _dates(edges_ns), fill=True, color=SKY)
    width_s = (bins[0].end_ns - bins[0].start_ns) / NS_PER_S
    units = (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3))
    unit, unit_s = next((each for each in units if width_s >= each[1]), units[-1])
    axes.set_ylabel(f"Events in {width_s / unit_s:g} {unit} (bars)")
    total = axes.twinx()
    numbers = np.unique(np.linspace(0, len(digest.times_ns) - 1, 500).astype(int))
    total.step(_dates(digest.times_ns[np.r_[0, numbers]]), np.r_[0, numbers + 1], where="post", color=INK, lw=1.2)
    total.set(ylabel="Events so far (line)", ylim=(0, None))
    total.grid(False)
    for each in (axes, total):
        each.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    _time_axis(axes, span_ns)


def magnitudes(axes: Axes, digest: Digest, span_ns: tuple[int, int]) -> None:
    count = len(digest.times_ns)  # all are drawn: a sample would show a false edge
    size = 16 if count <= _MOST_SHAPES else 3 if count <= _MOST_POINTS else 1
    for kind, colour, marker in (("Mw", BLUE, "o"), ("ML", VERMILLION, "s"), ("Md", ORANGE, "D")):
        if (own := digest.kinds == kind).any():
            places = _dates(digest.times_ns[own]), digest.columns["magnitude"][own]
            axes.scatter(*places, size, colour, marker=marker, lw=0, label=kind, rasterized=count > _MOST_SHAPES)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, handletextpad=0, markerscale=(24 / size) ** 0.5)
    axes.set_ylabel("Magnitude")
    _time_axis(axes, span_ns)


def b_error(b: Figure) -> str:
    """Never 0.00."""
    return f"{max(b.error or 0, 0.01):.2f}"


def frequencies(axes: Axes, sizes: Sizes) -> None:
    steps, counts = np.unique(np.floor(sizes.magnitudes / _BIN + 1e-9), return_counts=True)
    axes.semilogy(steps * _BIN, counts[::-1].cumsum()[::-1], "o", color=BLUE, ms=4, label="This size or more")
    axes.plot((steps + 0.5) * _BIN, counts, "s", color=GREY, mfc="none", ms=4, label=f"In each step of {_BIN}")
    b, complete = sizes.recurrence.b, sizes.recurrence.completeness.value
    if b.value is not None and complete is not None:
        ends = np.array([complete, min(sizes.magnitudes.max(), complete + np.log10(b.count) / b.value)])
        label = f"b = {b.value:.2f} ± {b_error(b)}"
        axes.plot(ends, b.count * 10 ** (-b.value * (ends - complete)), color=VERMILLION, label=label)
        axes.axvline(complete, color=MUTED, ls=":", lw=1, label=f"Complete from {complete:z.2f}")
    axes.set(xlabel=f"Magnitude ({sizes.recurrence.kind})", ylabel="Events", ylim=(0.7, max(12, 3 * counts.sum())))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.legend(loc="upper right")


def wadati(axes: Axes, digest: Digest) -> None:
    points_s = digest.wadati_s[:: len(digest.wadati_s) // _MOST_POINTS + 1]
    unit, per_s = ("ms", 1000) if points_s.max() < 0.1 else ("s", 1)
    p_times, s_minus_p = points_s.T * per_s
    many = len(points_s) > _MOST_SHAPES
    axes.scatter(
        p_times, s_minus_p, s=5 if many else 10, color=BLUE, alpha=0.35 if many else 0.6, lw=0, rasterized=many
    )
    if (ratio := digest.vp_vs).value is not None:
        ends = np.array([0, points_s[:, 0].max() * per_s])
        label = f"Vp/Vs = {ratio.value:.3f} ± {ratio.error:.3f}"
        axes.plot(ends, ends * (ratio.value - 1), color=VERMILLION, lw=1.2, label=label)
        axes.legend(loc="upper left")
    axes.set(xlabel=f"P travel time ({unit})", ylabel=f"S - P ({unit})", xlim=(0, None), ylim=(0, None))
