"""Run the benchmarks and print each as a Markdown table."""

import argparse
import os
import platform

import jax

from benchmarks import bell, endurance, limits, published, records, sizes, solvers
from benchmarks.timing import times
from jaxflow.plots import style

SECTIONS = {
    section.__name__: section
    for section in (
        *(published.published, limits.hardware, limits.statuses),
        *(records.shortest, records.rydopt),
        *(bell.step, bell.solve, bell.process, bell.lanes),
        *(sizes.gradient, sizes.scale, solvers.methods, solvers.random),
        *(endurance.memory, endurance.growth, endurance.stopping),
    )
}


def plot(ratios, path):
    from matplotlib.figure import Figure

    figure = Figure((8, 0.28 * len(ratios) + 1), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(list(ratios), [r - 1 for r in ratios.values()], left=1, color=style.COLOURS[0])
    axes.bar_label(bars, [times(ratio) for ratio in ratios.values()], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(
        xscale="log", xlim=(0.4, 4 * max(ratios.values())), xlabel="their time / jaxflow's time"
    )
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--plot", metavar="FILE", help="also draw the ratios")
    options = parser.parse_args()
    for name in set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {name!r}")

    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}; {platform.machine()} with {os.cpu_count()} cores")
    ratios = {}
    for name in options.sections or SECTIONS:
        print(f"\n## {name}\n\n{SECTIONS[name].__doc__}\n")
        jax.clear_caches()  # Each section pays for its own compiling.
        try:
            table = SECTIONS[name]()
        except ModuleNotFoundError as error:
            print(f'Skipped: {error.name} is missing. Install it with pip install ".[bench]".')
            continue
        print(table, flush=True)
        ratios |= table.ratios
    if options.plot and ratios:
        plot(ratios, options.plot)


if __name__ == "__main__":
    main()
