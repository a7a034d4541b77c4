"""Print the races and the growth table, and draw the growth curves."""

import argparse
import os
import platform
from pathlib import Path

import jax

import jaxsub as js
from experiments.benchmark import growth, races


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--graph", type=Path, help="for revenue; by default a YouTube stand-in")
    parser.add_argument("--only", default="", help="run just the races whose names hold this")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the curves")
    options = parser.parse_args()
    graph = js.datasets.read_graph(options.graph) if options.graph else js.datasets.social_graph(0)

    jax.config.update("jax_enable_x64", True)
    machine = f"{jax.devices()[0].device_kind}, {os.cpu_count()} {platform.machine()} cores"
    print(f"jax {jax.__version__}, float64, {machine}\n")
    races.print_heading()
    for race in races.races(options.graph.name if options.graph else "stand-in", graph.adjacency):
        if options.only in race.name:
            jax.clear_caches()  # So that each first answer includes all of its compilation.
            races.run(race)
    if options.only in "growth":
        print()
        growth.run(options.out / "growth.png")


if __name__ == "__main__":
    main()
