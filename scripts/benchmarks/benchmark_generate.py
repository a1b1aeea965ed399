"""Time `hazegen generate` from start to exit, and measure its memory. Linux only.

python scripts/benchmarks/benchmark_generate.py CLEAR_FOLDER
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import print_heading, print_row


def run(source: str, samples: int, workers: int, *flags: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        output, start = Path(folder, "pairs.h5"), time.perf_counter()
        options = ["--samples", str(samples), "--workers", str(workers), *flags]
        command = [sys.executable, "-m", "hazegen", "generate", source, str(output), *options]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        _, status, usage = os.wait4(subprocess.Popen(command, **quiet).pid, 0)
        seconds = time.perf_counter() - start
        if status:
            sys.exit(f"This failed: {' '.join(command)}")
        size = sum(path.stat().st_size for path in Path(folder).rglob("*.h5"))
    memory = usage.ru_maxrss // 1024
    print_row(samples, workers, " ".join(flags), f"{seconds:.1f}", memory, size // samples // 1000)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source")
    parser.add_argument("--samples", type=int, default=2400)
    arguments = parser.parse_args()
    source, samples = arguments.source, arguments.samples
    print_heading("Samples", "Workers", "Flags", "Seconds", "Largest process, MB", "kB a sample")
    run(source, samples // 10, 1)
    run(source, samples, 1)
    run(source, samples, 2)
    run(source, samples, 2, "--keep-shards", "--compression", "gzip")
