"""The cost model of docs/clusters.md: fit it to two runs, check it on a third, and project it.

    python workflows/benchmarks/costs.py [--folder DIR]

Times are CPU seconds, which other work on the machine changes less than it does the wall clock.
"""

import argparse
import math
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from distributed import get_task_stream
from scaling import measurement_set

from distimg.core.options import ImageOptions, Resources
from distimg.graph.plan import CLIENT_PER_PIXEL, GROUP_VISIBILITIES
from distimg.pipeline.cluster.connect import connect
from distimg.pipeline.imaging.run import image_to_folder

PER_EPOCH = 2016 * 16  # baselines × channels
BOOKKEEPING = ("sum", "keep")


@dataclass
class Run:
    visibilities: int
    pixels: int
    passes: float
    tasks: int = 0
    sent: int = 0
    worker_seconds: float = 0
    client_seconds: float = 0
    client_bytes: int = 0

    @property
    def groups(self) -> int:
        return 2 * math.ceil(self.visibilities / GROUP_VISIBILITIES / 2)

    @property
    def work(self) -> list[float]:
        return [self.passes * self.visibilities, self.passes * self.groups * self.pixels]


def counters(dask_worker) -> tuple[float, int]:
    return time.process_time(), dask_worker.transfer_outgoing_bytes_total


def peak_bytes() -> int:
    """This process's highest resident memory since the last call."""
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    Path("/proc/self/clear_refs").write_text("5")
    return peak


def measure(runtime, path: Path, epochs: int, size: int) -> Run:
    """Image on two worker processes. Every size covers the same field, so it has the same sources."""
    options = ImageOptions.parse({"size": size, "scale": f"{2560 / size}arcsec", "report": False})

    def totals() -> np.ndarray:
        return np.array([*np.sum(list(runtime.client.run(counters).values()), axis=0), time.process_time()])

    before, _, held = totals(), peak_bytes(), psutil.Process().memory_info().rss
    with get_task_stream(runtime.client) as stream:
        image_to_folder([path], path.parent / "image", options, runtime, overwrite=True)
    worker, sent, client = (totals() - before).tolist()
    stages = Counter(task["key"].partition("-")[0] for task in stream.data)
    passes = sum(count for stage, count in stages.items() if stage not in BOOKKEEPING) / stages["read"]
    return Run(
        epochs * PER_EPOCH, size**2, passes, len(stream.data), sent, worker, client, peak_bytes() - held
    )


def model(run: Run, rates: np.ndarray, client_rate: float) -> dict[str, float]:
    return {
        "worker_seconds": rates @ run.work,
        "client_seconds": client_rate * run.passes * run.pixels,
        "tasks": 3 * run.groups * run.passes,
        "sent": 4 * run.pixels * run.groups * run.passes,
        "client_bytes": CLIENT_PER_PIXEL * run.pixels,
    }


def main(folder: Path) -> None:
    paths = {epochs: measurement_set(folder, epochs) for epochs in (24, 120, 360)}
    with connect(Resources.parse({"workers": 2, "threads": 2})) as runtime:
        cases = ((24, 1024), (24, 2048), (120, 1024), (360, 2048))
        _, *runs = (measure(runtime, paths[epochs], epochs, size) for epochs, size in cases)
    *fitted, check = runs
    rates = np.linalg.solve([run.work for run in fitted], [run.worker_seconds for run in fitted])
    client_rate = fitted[0].client_seconds / (fitted[0].passes * fitted[0].pixels)
    print(*runs, sep="\n")
    print(f"a = {rates[0] * 1e9:.0f} ns, b = {rates[1] * 1e9:.0f} ns, c = {client_rate * 1e9:.0f} ns")
    print("The last run, which was not fitted:")
    for name, value in model(check, rates, client_rate).items():
        print(f"  {name}: model {value:.3g}, measured {getattr(check, name):.3g}")
    print("Projection for one subband of 64 antennas, 3600 integrations and 64 channels at 4096²:")
    for name, value in model(Run(3600 * 4 * PER_EPOCH, 4096**2, 30), rates, client_rate).items():
        print(f"  {name}: {value:.3g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, help="keep the simulated data here, for the next run")
    with tempfile.TemporaryDirectory() as temporary:
        (place := parser.parse_args().folder or Path(temporary)).mkdir(parents=True, exist_ok=True)
        main(place)
