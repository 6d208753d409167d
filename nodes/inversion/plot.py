"""The picture of an inversion: the model, its resolution, the corrections, and the events before and after."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.earth.model import VelocityModel
from pipeline.inversion.joint import WELL_RESOLVED, Inversion
from pipeline.records import PHASES, Origin

_COLOURS = "#D55E00", "#009E73"  # of P and S, as in the plot of `asp tune`
_STAGES = ("before", "0.65"), ("after", "#0072B2")


def draw(path: Path, start: VelocityModel, found: Inversion, before: Sequence[Origin], after: Sequence[Origin]) -> None:
    figure = Figure(figsize=(13, 8.5), layout="constrained")
    (speeds, resolution, fits), (delays, plan, section) = figure.subplots(2, 3)
    _layers(speeds, resolution, start, found, max(each.depth_km for each in after))
    bins = np.linspace(0, np.percentile([each.rms_s for each in (*before, *after)], 99), 50)
    for origins, (label, colour) in zip((before, after), _STAGES, strict=True):
        x_km, y_km, depth_km, rms_s = np.array([(o.x_km, o.y_km, o.depth_km, o.rms_s) for o in origins]).T
        fits.hist(rms_s, bins, color=colour, alpha=0.75, label=f"{label}: median {np.median(rms_s):.3g} s")
        plan.plot(x_km, y_km, ".", color=colour, markersize=3, label=label)
        section.plot(x_km, depth_km, ".", color=colour, markersize=3)
    fits.set(title="Fit", xlabel="rms residual, s", ylabel="events")
    plan.set(title="Epicentres", xlabel="east, km", ylabel="north, km")
    section.set(title="Depths", xlabel="east, km", ylabel="depth, km")
    section.invert_yaxis()

    used = found.picks.any(axis=0)
    delays_s, places_km = found.network.corrections_s[used, 0], found.network.positions_km[used, :2].T
    most_s = float(np.abs(delays_s).max()) or 1.0
    dots = delays.scatter(
        *places_km, 70, delays_s, marker="^", cmap="RdBu_r", vmin=-most_s, vmax=most_s, edgecolors="0.3"
    )
    figure.colorbar(dots, label="s; positive is late")
    delays.set(title="P corrections", xlabel="east, km", ylabel="north, km")
    for axes in (delays, plan):
        axes.set_aspect("equal", "datalim")
    for axes in (speeds, fits, plan):
        axes.legend(frameon=False, fontsize=9)
    for axes in (fits, delays, plan, section):
        axes.locator_params(nbins=5)
    figure.savefig(path, dpi=110, format="png")


def _layers(speeds: Axes, resolution: Axes, start: VelocityModel, found: Inversion, deepest_km: float) -> None:
    tops_km = start.profile("P")[:, 0]
    top_km, bottom_km = min(tops_km[0], found.network.positions_km[:, 2].min()), max(tops_km[-1], deepest_km)
    depths_km = np.linspace(top_km, bottom_km + 0.1 * (bottom_km - top_km or found.network.aperture_km), 1000)
    layers = np.maximum(np.searchsorted(tops_km, depths_km, side="right") - 1, 0)
    for row, (phase, colour) in enumerate(zip(PHASES, _COLOURS, strict=True)):
        new = found.model.velocity_km_s(phase, depths_km)
        error = new * found.errors[row, layers]
        speeds.plot(start.velocity_km_s(phase, depths_km), depths_km, ":", color=colour, label=f"{phase}, start")
        speeds.plot(new, depths_km, color=colour, label=f"{phase}, with its error")
        speeds.fill_betweenx(depths_km, new - error, new + error, color=colour, alpha=0.2, linewidth=0)
        resolution.plot(found.resolution[row, layers], depths_km, color=colour)
    resolution.axvline(WELL_RESOLVED, color="0.5", linestyle="--", linewidth=1)
    speeds.set(title="Velocities", xlabel="km/s")
    resolution.set(title="Resolution", xlabel="0: no better known than before; 1: exact", xlim=(-0.03, 1.03))
    for axes in (speeds, resolution):
        axes.set(ylabel="depth, km", ylim=(depths_km[-1], depths_km[0]))
