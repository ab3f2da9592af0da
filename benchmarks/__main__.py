"""Run the benchmarks and print each as a Markdown table."""

import argparse
import os
import platform
import sys
from importlib import import_module

import jax

from benchmarks import combinations
from benchmarks.timing import times
from jaxflow.plots import style

# The sections of each module. One is imported when it runs, since it may need the peers.
MODULES = {
    "published": ["published"],
    "limits": ["hardware", "statuses"],
    "records": ["shortest", "rydopt"],
    "bell": ["step", "solve", "process", "lanes"],
    "waiting": ["again", "rough", "blocks", "cores", "device"],
    "sizes": ["gradient", "scale"],
    "solvers": ["methods", "random"],
    "projection": ["projection"],
    "smooth": ["smooth", "line", "swaps"],
    "noise": ["noise", "members"],
    "lab": ["calibration", "fit"],
    "packets": ["morse", "condensate", "rate"],
    "endurance": ["memory", "growth", "stopping"],
    "combinations": ["combinations"],
}
SECTIONS = {name: module for module, names in MODULES.items() for name in names}


def run(name, options):
    section = getattr(import_module(f"benchmarks.{SECTIONS[name]}"), name)
    print(f"{section.__doc__}\n", flush=True)
    return section(options) if name in ("combinations", "calibration") else section()


def plot(ratios, path):
    from matplotlib.figure import Figure

    figure = Figure((8, 0.28 * len(ratios) + 1), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(list(ratios), [r - 1 for r in ratios.values()], left=1, color=style.COLOURS[0])
    axes.bar_label(bars, [times(ratio) for ratio in ratios.values()], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(
        xscale="log", xlim=(0.4, 5 * max(ratios.values())), xlabel="their time / jaxflow's time"
    )
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--plot", metavar="FILE", help="also draw the ratios")
    parser.add_argument("--curves", metavar="FILE", help="draw those of `calibration`")
    combinations.add_options(parser)
    options = parser.parse_args()
    for name in set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {name!r}")

    jax.config.update("jax_enable_compilation_cache", False)  # A first call is to compile.
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}; {platform.machine()} with {os.cpu_count()} cores")
    ratios = {}
    failures = 0
    for name in options.sections or SECTIONS:
        print(f"\n## {name}\n")
        jax.clear_caches()  # Each section pays for its own compiling.
        try:
            table = run(name, options)
        except ModuleNotFoundError as error:
            print(f'Skipped: {error.name} is missing. Install it with pip install ".[bench]".')
            continue
        print(table, flush=True)
        ratios |= table.ratios
        failures += getattr(table, "failures", 0)
    if options.plot and ratios:
        plot(ratios, options.plot)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
