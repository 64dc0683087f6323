"""Printing results as Markdown, ready for docs/benchmarks.md."""

import os
import platform
from collections.abc import Iterable, Sequence

import numpy as np
from threadpoolctl import threadpool_info


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def machine() -> str:
    blas = next(f"{i['internal_api']} ({i.get('architecture')})" for i in threadpool_info() if i["user_api"] == "blas")
    software = f"Python {platform.python_version()}, NumPy {np.__version__}, {blas}"
    return f"{os.cpu_count()} cores, {platform.machine()}, {software}"
