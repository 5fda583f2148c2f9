"""What the benchmarks share: arguments, a resumable log of runs, and Markdown tables."""

import argparse
import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits


def arguments(description: str | None, *, images: bool = False) -> argparse.ArgumentParser:
    """Return a parser with the options that every resumable benchmark has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--results",
        type=Path,
        default=Path(__file__).parent / "results",
        help="folder of finished runs, which are not repeated; empty it to measure again",
    )
    if images:
        parser.add_argument(
            "--data-dir",
            type=Path,
            help="folder of mnist.npz, fashion_mnist.npz and cifar10.npz, each with grey uint8 "
            "X_train and X_test, and y_train and y_test (default: download from OpenML)",
        )
    return parser


def run_all(
    log: Path, jobs: Iterable[dict[str, Any]], run: Callable[..., dict[str, Any]]
) -> pd.DataFrame:
    """Call ``run(**job)`` on one thread for each job that ``log`` lacks. Return a row a job."""
    log.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    with threadpool_limits(1):
        for job in jobs:
            # Read anew each time, so that processes with different jobs can share a log.
            result = _finished(log).get(json.dumps(job))
            if result is None:
                print(job, file=sys.stderr, flush=True)
                result = json.dumps(run(**job))
                with log.open("a") as file:
                    file.write(f"{json.dumps(job)}\t{result}\n")
            rows.append(job | json.loads(result))
    return pd.DataFrame(rows)


def _finished(log: Path) -> dict[str, str]:
    return dict(line.split("\t") for line in log.read_text().splitlines()) if log.exists() else {}


def mean_and_error(values: pd.Series) -> str:
    """Format a mean and its standard error."""
    return f"{values.mean():.1f} ± {values.sem():.1f}"


def show(title: str, table: pd.DataFrame, digits: int | list[int] = 3) -> None:
    """Print ``table`` as Markdown."""
    formats = f".{digits}f" if isinstance(digits, int) else [f".{n}f" for n in digits]
    print(f"\n### {title}\n\n{table.to_markdown(floatfmt=formats)}")
