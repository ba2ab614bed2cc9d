"""Time `compartml report` on the five papers' models, from start-up and with an empty solver cache."""

import os
import subprocess
import sys
import tempfile
import time

MODELS = ("adewale2017", "aldila2021", "aldila2022", "handari2023", "marom2023")


def cpu_seconds():
    times = os.times()
    return times.children_user + times.children_system


def main():
    print("model         wall (s)  CPU (s)")
    for model in MODELS:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "compartml", "report", model, "-o", f"{folder}/report.html"]
            wall, cpu = time.perf_counter(), cpu_seconds()
            subprocess.run(
                command, env=os.environ | {"COMPARTML_CACHE": folder}, capture_output=True, check=True
            )
            print(f"{model:12} {time.perf_counter() - wall:9.1f} {cpu_seconds() - cpu:8.1f}", flush=True)


if __name__ == "__main__":
    main()
