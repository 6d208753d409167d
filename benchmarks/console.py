"""How soon the overview is usable in Chromium, with 100 and with 100,000 events stored.

python -m benchmarks.console [EVENTS]

Usable: from asking for the page until the table and the map are drawn, a click on a heading has sorted all events by
magnitude, and the browser has shown that. Each visit is a first one, with an empty cache, to a console just started.
"""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from playwright.sync_api import Browser, sync_playwright

from benchmarks.usage import parser_of
from nodes.store.catalog import STORE_NAME, Store
from pipeline.earth.frame import Frame
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network, Station
from pipeline.records import NS_PER_S, Ellipsoid, Event, Origin
from pipeline.sizes import Magnitude, Size, Spectra

VISITS, TARGET_S = 5, 2.0
START_NS, YEAR_NS = 1_735_689_600 * NS_PER_S, 365 * 86400 * NS_PER_S
FRAME = Frame(40.0, -118.0)
OFF_THE_NETWORK = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-gpu"]
_SHOWN = "() => new Promise((done) => requestAnimationFrame(() => setTimeout(() => done(performance.now() / 1000))))"


def made_events(count: int) -> Iterator[Event]:
    """A year of twelve clusters with b = 1. They have no picks, which the overview does not read."""
    rng = np.random.default_rng(1)
    clusters_km = rng.uniform((-6, -6, 2), (6, 6, 7), (12, 3))
    for time_ns in np.sort(rng.integers(START_NS, START_NS + YEAR_NS, count)).tolist():
        x_km, y_km, depth_km = (clusters_km[rng.integers(12)] + rng.normal(0, (0.7, 0.3, 0.5))).tolist()
        latitude, longitude = FRAME.to_degrees(x_km, y_km)
        origin = Origin(
            time_ns=time_ns, latitude=latitude, longitude=longitude, depth_km=depth_km, x_km=x_km, y_km=y_km,
            rms_s=0.02, time_error_s=0.02, horizontal_error_km=0.1, depth_error_km=0.2, depth_resolved=True,
            ellipsoid=Ellipsoid((0.2, 0.1, 0.1), (0, 0, 90), (90, 0, 0)), gap_deg=80, secondary_gap_deg=120,
            nearest_km=1, grade="A", arrivals=(),
        )  # fmt: skip
        mw = rng.normal(-0.7, 0.2) + rng.exponential(np.log10(np.e))
        ml, md = Magnitude(kind="ML", value=mw - 0.2), Magnitude(kind="Md", value=mw - 0.3)
        size = Size(ml=ml, md=md, spectra=Spectra(mw=Magnitude(kind="Mw", value=mw)), preferred="Mw")
        yield Event(origin=origin, size=size)


def build(folder: Path, count: int) -> None:
    places_km = np.random.default_rng(2).uniform(-10, 10, (48, 2)).tolist()
    stations = tuple(Station("XX", f"S{number:02d}", x_km, y_km, 0.0) for number, (x_km, y_km) in enumerate(places_km))
    with closing(Store(folder / STORE_NAME)) as store:
        store.begin(Network(FRAME, stations), VelocityModel(), {})
        store.add_findings(START_NS + YEAR_NS, made_events(count))


@contextmanager
def served(folder: Path) -> Iterator[str]:
    command = [sys.executable, "-m", "nodes", "serve", str(folder), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            yield next(word for line in process.stdout for word in line.split() if word.startswith("http://"))
        finally:
            process.terminate()


def worked_s() -> float:
    """The processor time of the console and the browser, which tells more than the clock does on a busy machine."""
    total_s = 0.0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total_s += sum(child.cpu_times()[:4])
    return total_s


def visit(browser: Browser, address: str, count: int) -> tuple[float, float, float, float]:
    """Seconds until the page is drawn and usable, of processor time until then, and until it has all its plots."""
    with closing(browser.new_context(viewport={"width": 1366, "height": 768})) as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        time.sleep(2)  # the console names its address while it still starts, and a new window is busy too
        before_s = worked_s()
        page.goto(address, wait_until="commit")
        page.wait_for_function(
            "() => document.querySelector('#events tbody tr') && /\\d/.test(document.querySelector('canvas').ariaLabel)"
        )
        drawn_s = page.evaluate(_SHOWN)
        middle = "() => { const box = document.querySelector('[data-key=magnitude] button').getBoundingClientRect();"
        page.mouse.click(*page.evaluate(f"{middle} return [box.x + box.width / 2, box.y + box.height / 2] }}"))
        usable_s, work_s = page.evaluate(_SHOWN), worked_s() - before_s
        assert page.inner_text("#events h2 small") == f"{count:,}"
        assert page.get_attribute("[data-key=magnitude]", "aria-sort") == "descending"
        page.wait_for_selector("#frequencies .main-svg")
        return drawn_s, usable_s, work_s, page.evaluate(_SHOWN)


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("events", type=int, nargs="?", default=100_000, help="in the larger store")
    events, usable_s = parser.parse_args().events, []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFF_THE_NETWORK)
        for count in (100, events):
            with TemporaryDirectory() as folder:
                build(Path(folder), count)
                visits = []
                for _ in range(VISITS):
                    with served(Path(folder)) as address:
                        visits.append(visit(browser, address, count))
            drawn, usable, work, complete = zip(*visits, strict=True)
            usable_s.append(median(usable))
            print(
                f"{count:,} events, median of {VISITS}: drawn {median(drawn):.2f} s, usable {median(usable):.2f} s "
                f"({min(usable):.2f} to {max(usable):.2f}) for {median(work):.2f} s of processor time, "
                f"all plots {median(complete):.2f} s; "
                f"load {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores",
                flush=True,
            )
        browser.close()
    verdict = "met" if usable_s[1] <= TARGET_S else "MISSED"
    print(f"{usable_s[1] / usable_s[0]:.1f} times as long as with 100; the target of {TARGET_S:g} s is {verdict}")


if __name__ == "__main__":
    main()
