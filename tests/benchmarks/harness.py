"""Timing, and the rows of the table."""

import subprocess
import sys
import time

from tests.support import ROOT

BENCHMARKS = []


def benchmark(function):
    BENCHMARKS.append(function)
    return function


def best_times(*functions, repeats=5):
    """Return each function's shortest time. They take turns, so that they share the machine's moods."""
    best = [float("inf")] * len(functions)
    for _ in range(repeats + 1):
        for number, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[number] = min(best[number], time.perf_counter() - start)
    return best


def python(code, **options):
    """Run code in a new process. Return its time and its output."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT, **options)
    return time.perf_counter() - start, done.stdout


def peak_memory(code):
    """Run code in a new process on Linux, and return the most gigabytes that it held."""
    status = python(code + "print(open('/proc/self/status').read())")[1]
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"


def at_most(work, measured, baseline, name, limit):
    ratio = measured / baseline
    return (
        work,
        seconds(measured),
        f"{name}: {seconds(baseline)}",
        f"{ratio:.3g}×",
        f"≤ {limit:g}×",
        _met(ratio <= limit),
    )


def faster(work, measured, baseline, name, least):
    ratio = baseline / measured
    figure, target = f"{ratio:.3g}× faster", f"≥ {least:g}×"
    return work, seconds(measured), f"{name}: {seconds(baseline)}", figure, target, _met(ratio >= least)


def under(work, measured, limit, unit="s"):
    return work, f"{measured:.3g} {unit}", "", "", f"< {limit:g} {unit}", _met(measured < limit)


def skipped(work):
    return work, "skipped: the real data are absent", "", "", "", ""


def _met(holds):
    return "yes" if holds else "**no**"


def with_jumps(model, jumps, rng=0):
    """Simulate about so many jumps."""
    return model.simulate(jumps / (2 - model.permanent_share) / model.basis.total_rate(), rng)


def fitting(truth, data, **options):
    """Return a function that fits the model from default starting values."""
    model = truth.with_params(dict.fromkeys(truth.params))

    def fit():
        results = model.fit(data, progress=False, **options)
        assert results.converged
        return results.information.inverse  # any correction by simulation has a benchmark of its own

    return fit
