"""Run the parts of a benchmark, resumably, and keep each result with where it came from."""

import ast
import hashlib
import inspect
import json
import platform
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

import sk_wbn
from benchmarks._data import Data

HERE = Path(__file__).parent
RESULTS = HERE / "results"
_PACKAGES = (
    "catboost", "imbalanced-learn", "lightgbm", "numpy", "pandas", "scikit-learn", "skrub", "torch"
)  # fmt: skip

Row = dict[str, Any]


@dataclass(frozen=True)
class Part:
    """One experiment, which has one file of results."""

    name: str
    run: Callable[..., Row | list[Row]]
    """Takes the `Data` and a job's items, and returns one row of results or several."""

    jobs: list[Row]
    timed: bool = False
    """Whether it needs the machine to itself."""

    peers: Collection[str] = ()
    """The methods that use nothing of our package, and whose scores it therefore cannot change."""


def grid(**choices: Iterable[Any]) -> list[Row]:
    """Return a job for each combination."""
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def seconds(call: Callable[[], Any], loops: int = 1) -> float:
    """Return the wall time of a call, as the mean of ``loops``."""
    start = time.perf_counter()
    for _ in range(loops):
        call()
    return (time.perf_counter() - start) / loops


def measure(
    part: Part, data: Data, folder: Path, n_jobs: int = 1, *, keep_peers: bool = False
) -> None:
    """Run the jobs that this code has not run yet, and write the part's result."""
    origin = _origin()
    path = folder / f"{part.name}.csv"
    log = data.scratch / f"{part.name}-{_fingerprint(part, origin)}.log"
    log.parent.mkdir(parents=True, exist_ok=True)
    log.touch()
    done = _rows_of_peers(part, path, origin) if keep_peers else {}
    done |= dict(line.split("\t") for line in log.read_text().splitlines())
    waiting = (job for job in part.jobs if json.dumps(job) not in done)
    parallel = Parallel(1 if part.timed else n_jobs, return_as="generator_unordered", batch_size=1)
    for job, rows in parallel(delayed(_run)(part, data, job) for job in waiting):
        done[job] = rows
        with log.open("a") as file:
            print(job, rows, sep="\t", file=file)
        print(f"{part.name} {len(done)}/{len(part.jobs)}: {job}", file=sys.stderr, flush=True)

    runs = pd.DataFrame([row for job in part.jobs for row in json.loads(done[json.dumps(job)])])
    header = "".join(f"# {key}: {value}\n" for key, value in origin.items())
    folder.mkdir(parents=True, exist_ok=True)
    text = header + runs.to_csv(index=False, float_format="%.5g", lineterminator="\n")
    path.write_text(text, encoding="utf-8")


def read_result(path: Path) -> tuple[dict[str, str], pd.DataFrame]:
    """Return where a result came from, and its rows."""
    origin = dict(re.findall(r"^# (.*?): (.*)$", path.read_text("utf-8"), re.MULTILINE))
    return origin, pd.read_csv(path, skiprows=len(origin), keep_default_na=False, na_values=[""])


def _rows_of_peers(part: Part, path: Path, origin: dict[str, str]) -> dict[str, str]:
    """Return the peers' rows by job, if the same versions made them on the same processor."""
    if not path.exists():
        return {}
    then, runs = read_result(path)
    if then | {"commit": origin["commit"]} != origin:
        return {}
    jobs = (job for job in part.jobs if job.get("method") in part.peers)
    found = {json.dumps(job): runs[(runs[list(job)] == pd.Series(job)).all(axis=1)] for job in jobs}
    return {job: rows.to_json(orient="records") for job, rows in found.items() if len(rows)}


def _run(part: Part, data: Data, job: Row) -> tuple[str, str]:
    quiet = warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
    with threadpool_limits(None if part.timed else 1), quiet:
        found = part.run(data, **job)
    rows = [job | row for row in (found if isinstance(found, list) else [found])]
    return json.dumps(job), json.dumps(rows, default=float)


def _origin() -> dict[str, str]:
    def git(*arguments: str) -> str:
        done = subprocess.run(["git", *arguments], cwd=HERE, capture_output=True, text=True)
        return done.stdout.strip()

    commit = git("rev-parse", "--short=12", "HEAD") or "unknown"
    changed = git("status", "--porcelain", "--", "*.py", "../sk_wbn")
    cpuinfo = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    versions = [f"Python {platform.python_version()}", *(f"{p} {version(p)}" for p in _PACKAGES)]
    return {
        "commit": f"{commit}, with changes" if changed else commit,
        "versions": ", ".join(versions),
        "processor": f"{len(models)} cores of {models[0]}" if models else platform.processor(),
    }


def _fingerprint(part: Part, origin: dict[str, str]) -> str:
    """Hash what can change a score: the machine, the versions and what the code does."""
    shared = [HERE / f"{name}.py" for name in ("_data", "_methods", "_protocol")]
    package = sorted(Path(sk_wbn.__file__).parent.rglob("*.py"))
    paths = [*package, *shared, Path(inspect.getfile(part.run))]
    code = _behaviour([ast.parse(path.read_text("utf-8")) for path in paths])
    described = f"{origin['versions']} {origin['processor']} {code}"
    return hashlib.sha256(described.encode()).hexdigest()[:12]


def _behaviour(modules: list[ast.Module]) -> str:
    """Describe code without its docstrings, annotations and messages, and number its own names."""
    nodes: list[Any] = [node for module in modules for node in ast.walk(module)]
    defined = (_defined_name(node) for node in nodes)
    numbers = {name: f"#{i}" for i, name in enumerate(dict.fromkeys(filter(None, defined)))}
    for node in nodes:
        for field, value in ast.iter_fields(node):
            if field in ("annotation", "returns", "exc"):
                setattr(node, field, None)
            elif field in ("id", "name", "arg", "attr"):
                setattr(node, field, numbers.get(value, value))
            elif field == "body" and isinstance(value, list):
                node.body = [line for line in value if not _is_docstring(line)]
    return "".join(map(ast.dump, modules))


def _defined_name(node: Any) -> str | None:
    if isinstance(getattr(node, "ctx", None), ast.Store):
        return getattr(node, "id", None) or getattr(node, "attr", None)
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name
    return node.arg if isinstance(node, ast.arg) else None


def _is_docstring(line: ast.stmt) -> bool:
    return isinstance(line, ast.Expr) and isinstance(line.value, ast.Constant)
