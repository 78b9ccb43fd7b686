"""RMS error at ten points against other tools, at equal shots.

Each rival has the best of its settings, chosen afterwards for each entry. MITIQ_PYTHON names the
Python of Mitiq's own environment; see docs/benchmarks.md. The plot goes to docs/images/peers.png.

The rivals are slow, and do not depend on our code. If PEERS_CACHE names a JSON file, their figures
are read from it, with a dash for any that it lacks. `python -m benchmarks.peers` adds those, and
lists the settings that won. Delete the file after changing a rival or a device.
"""

import argparse
import json
import os
import subprocess
import tempfile
import zlib
from functools import partial
from pathlib import Path

import numpy as np
from qiskit import qpy
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks import runtime_peer
from benchmarks.common import SEEDS, header, raw_values, row, run
from benchmarks.devices import Meter, aer_device, ideal, rms
from benchmarks.problems import HOUSE, h2_uccsd, ising, qaoa, random_points, transpiled
from benchmarks.rough import RoughDevice
from qiskit_spectral import SpectralError, SpectralEstimator

ROOT = Path(__file__).parents[1]
BACKEND = FakeManilaV2()
PROBLEMS = {"qaoa-p1": qaoa(HOUSE), "h2": h2_uccsd(), "su2-40": ising(5, 3)}
BUDGETS = (30_000, 300_000, 3_000_000)
RUNTIME_BUDGET = 100_000
STYLES = {
    "Raw": ("0.5", "x"),
    "The paper's preset": ("#CC79A7", "^"),
    "Mitiq CDR": ("#E69F00", "v"),
    "Mitiq ZNE": ("#009E73", "s"),
    "Ours": ("#0072B2", "o"),
}


def cached(key, compute, fill):
    """The figure in PEERS_CACHE, to which ``fill`` adds it if need be. With no file, a new one."""
    if not (name := os.environ.get("PEERS_CACHE")):
        return compute()
    path = Path(name)
    kept = json.loads(path.read_text()) if path.exists() else {}
    if fill and key not in kept and (found := compute()):
        kept[key] = found
        path.write_text(json.dumps(kept, indent=1))
    return kept.get(key)


def task_key(name, pub, truth):
    """It changes with the circuit and the points, so that no figure outlives its task."""
    content = sorted(pub[0].count_ops().items()), [f"{value:.4f}" for value in truth]
    return f"{name} {zlib.crc32(repr(content).encode()):08x}"


def best_setting(runs, truth):
    """The least RMS error over the runs that any one setting has, and that setting's name."""
    errors = {name: rms([own[name] - truth for own in runs]) for name in runs[0]}
    return min((error, name) for name, error in errors.items() if np.isfinite(error))


def spectral(device, pub, budget, seed, **options):
    try:
        return run(SpectralEstimator(device, budget, seed, **options), *pub).data.evs
    except SpectralError:
        if options:  # the paper's grid has too many points for these parameters or shots
            return np.nan
        raise


def mitiq_errors(pub, truth):
    """For each method and budget, the best setting's error and name."""
    if not (python := os.environ.get("MITIQ_PYTHON")):
        return None
    circuit, observable, points = pub
    terms = [(label, weight.real) for label, weight in observable.to_list()]
    task = {"terms": terms, "points": points.tolist(), "budgets": BUDGETS, "seeds": list(SEEDS)}
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "task.json").write_text(json.dumps(task))
        with Path(directory, "circuit.qpy").open("wb") as file:
            qpy.dump(circuit, file)
        command = [os.path.abspath(python), "-m", "benchmarks.mitiq_peer", directory]
        subprocess.run(command, check=True, cwd=ROOT)
        values = json.loads(Path(directory, "values.json").read_text())
    return {tool: [best_setting(runs, truth) for runs in own] for tool, own in values.items()}


def mitiq(name, pub, truth, fill=False):
    key = f"Mitiq, {task_key(name, pub, truth)}, {BUDGETS}, {list(SEEDS)}"
    return cached(key, partial(mitiq_errors, pub, truth), fill) or {}


def runtime(name, pub, truth, fill=False):
    """For each tool, the best setting's error, name and shots."""

    def best(tried):
        runs = [runtime_peer.mitigate(options, BACKEND, *pub, RUNTIME_BUDGET) for options in tried]
        return min((*best_setting([values], truth), shots) for values, shots in runs)

    key = f"{task_key(name, pub, truth)}, {RUNTIME_BUDGET}"
    return {
        tool: cached(f"{tool}, {key}", partial(best, tried), fill) or (np.nan, "", 0)
        for tool, tried in runtime_peer.TOOLS.items()
    }


def on_rough_device(name, pub, truth):
    def errors(tool):
        return [
            rms([tool(RoughDevice(BACKEND, seed), budget, seed) - truth for seed in SEEDS])
            for budget in BUDGETS
        ]

    found = dict.fromkeys(STYLES, [np.nan] * len(BUDGETS)) | {
        "Raw": errors(lambda device, budget, _: raw_values(device, *pub, budget)),
        "The paper's preset": errors(lambda d, *rest: spectral(d, pub, *rest, preset="paper")),
        "Ours": errors(lambda device, *rest: spectral(device, pub, *rest)),
    }
    found |= {tool: [error for error, _ in own] for tool, own in mitiq(name, pub, truth).items()}
    for budget, *own in zip(BUDGETS, *found.values(), strict=True):
        row(name, f"{budget:,}", *own)
    return found


def on_fake_backend(name, pub, truth):
    found = [(error, shots) for error, _, shots in runtime(name, pub, truth).values()]
    meter = Meter(aer_device(BACKEND))
    found.append((rms(spectral(meter, pub, RUNTIME_BUDGET, 0) - truth), meter.shots))
    raw = rms(raw_values(aer_device(BACKEND), *pub, RUNTIME_BUDGET) - truth)
    row(
        name,
        raw,
        *(f"{error:.3g} ({shots / 1000:.0f}k)" if shots else "–" for error, shots in found),
    )


def plot(errors):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    axes = figure.subplots(1, len(errors))
    for panel, (name, by_tool) in zip(axes, errors.items(), strict=True):
        for tool, (color, marker) in STYLES.items():
            width = 3 if tool == "Ours" else 1.2
            panel.loglog(BUDGETS, by_tool[tool], color=color, marker=marker, lw=width, label=tool)
        panel.set(title=name, xlabel="shots in all")
    axes[0].set_ylabel("RMS error (simulated rough device)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside center right")
    figure.savefig(ROOT / "docs/images/peers.png", dpi=100)


def tasks():
    """Each one's name, pub and ideal values."""
    for name, problem in PROBLEMS.items():
        points = random_points(problem[0], 10)
        yield name, (*transpiled(problem, BACKEND), points), ideal(*problem, points)


def main():
    header("Rough device", "Shots", *STYLES)
    errors = {task[0]: on_rough_device(*task) for task in tasks()}
    if not any(np.isnan(own["Mitiq CDR"]).any() for own in errors.values()):
        plot(errors)
    header("FakeManilaV2", "Raw", *runtime_peer.TOOLS, "Ours")
    for task in tasks():
        on_fake_backend(*task)


def rivals():
    parser = argparse.ArgumentParser(description="Measure the rivals alone.")
    parser.add_argument("--only", choices=["mitiq", "runtime"])
    parser.add_argument("--tasks", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    asked = parser.parse_args()
    header("Task", "Tool", "Shots", "Error", "Best setting")
    for task in (task for task in tasks() if task[0] in asked.tasks):
        if asked.only != "runtime":
            for tool, by_budget in mitiq(*task, fill=True).items():
                for budget, (error, setting) in zip(BUDGETS, by_budget, strict=True):
                    row(task[0], tool, f"{budget:,}", error, setting)
        if asked.only != "mitiq":
            for tool, (error, setting, shots) in runtime(*task, fill=True).items():
                row(task[0], tool, f"{shots:,}", error, setting)


if __name__ == "__main__":
    rivals()
