"""How long `r0`, `elasticity` and `threshold` take as commands, and R0 for large models.

Usage, from the checkout: python -m tests.benchmarks.bench_reproduction
"""

import os
import subprocess
import sys
import time

from tests.analysis.reproduction.models import patches

PARAMETERS = {
    "handari2023": ("alpha", "alpha=0:0.3", "q=0:0.1"),
    "aldila2021": ("mu_v", "beta_1=0:0.05", "beta_2=0:0.05"),
    "adewale2017": ("phi", "phi=0.1:1", "mu_v=0.02:0.2"),
    "marom2023": ("r", "r=1:30", "mu_v=0.1:1"),
    "aldila2022": ("beta_h", "beta_h=0:0.002", "u1=0:1"),
}
COMMAND = [sys.executable, "-c", "from compartml.cli import main; main()"]


def cpu_seconds(*arguments):
    """The least of three runs, start-up and child processes included."""
    taken = []
    for _ in range(3):
        before = sum(os.times()[2:4])
        subprocess.run([*COMMAND, *arguments], check=True, capture_output=True)
        taken.append(sum(os.times()[2:4]) - before)
    return min(taken)


def time_commands():
    print(f"{'CPU-s':12}{'r0':>8}{'elasticity':>12}{'threshold':>11}{'map':>7}")
    for model, (one, across, up) in PARAMETERS.items():
        print(
            f"{model:12}{cpu_seconds('r0', model):8.2f}{cpu_seconds('elasticity', model):12.2f}"
            f"{cpu_seconds('threshold', model, '--vary', one):11.2f}"
            f"{cpu_seconds('threshold', model, '--vary', across, '--vary', up):7.2f}"
        )


def time_large_models():
    for count in (40, 400, 4000):
        before = time.process_time()
        model = patches(count)
        model.r0()
        print(f"R0 of {len(model.compartments):,} compartments: {time.process_time() - before:.2f} CPU-s")


if __name__ == "__main__":
    time_commands()
    time_large_models()
