"""Reproduces the convergence figures of Sprekeler, Süli and Zhang: r, χ or ξ, and Ā, on cut and aligned meshes."""

import argparse
import csv
from pathlib import Path

from norms import ORDERS, errors, fitted_order

from driftcell.results.pictures.figure import new_figure, save

KINDS = ("cut", "aligned")
PANELS = {"r": "invariant measure", "χξ": "correctors", "Ā": "effective diffusion"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("out/paper"), help="the folder to write to")
    parser.add_argument("--levels", type=int, choices=range(3, 9), default=6, help="meshes, doubling from 8 per side")
    options = parser.parse_args()
    aligned = [8 * 2**level for level in range(options.levels)]
    resolutions = {"cut": [count + 1 for count in aligned], "aligned": aligned}

    rows: list[list[object]] = [["case", "norm", "mesh", "resolution", "error"]]
    print(f"{'Case':<9}{'Error':<11}{'Cut':>7}{'(theory)':>10}{'Aligned':>10}{'(theory)':>10}")
    for name, orders in ORDERS.items():
        found = {kind: [errors(name, count) for count in counts] for kind, counts in resolutions.items()}
        curves = {(norm, kind): [each[norm] for each in found[kind]] for norm in orders for kind in KINDS}
        for (norm, kind), values in curves.items():
            rows += [[name, norm, kind, *pair] for pair in zip(resolutions[kind], values, strict=True)]
        for norm, theory in orders.items():
            cut, whole = (fitted_order(resolutions[kind], curves[norm, kind]) for kind in KINDS)
            print(f"{name:<9}{norm:<11}{cut:>7.2f}{theory[0]:>10.2f}{whole:>10.2f}{theory[1]:>10.2f}")
        draw(name, resolutions, curves, options.output / f"{name}.png")
    with (options.output / "errors.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    print(f"\nWritten to {options.output}")


def draw(name: str, resolutions: dict[str, list[int]], curves: dict[tuple[str, str], list[float]], path: Path) -> None:
    figure = new_figure(10.5, 4.6)
    figure.suptitle(name)
    for axes, (letters, title) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        norms = [norm for norm in ORDERS[name] if norm[0] in letters]
        for colour, norm in enumerate(norms):
            for kind, style in zip(KINDS, ("x--", "o-"), strict=True):
                counts, values = resolutions[kind], curves[norm, kind]
                label = f"{norm}, {kind}: {fitted_order(counts, values):.2f}"
                axes.loglog(counts, values, style, color=f"C{colour}", markersize=4, label=label)
        axes.set(title=title, xlabel="cells per side", ylabel="error")
        axes.set_xticks(resolutions["aligned"], map(str, resolutions["aligned"]))
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8, ncols=1 + (len(norms) > 1), loc="upper center", bbox_to_anchor=(0.5, -0.17))
    save(figure, path, dpi=90)


if __name__ == "__main__":
    main()
