"""Run a benchmark, write its results, and bring the tables of the manual up to date."""

import argparse
import sys
from importlib import import_module
from pathlib import Path

from benchmarks import _examples, _pictures
from benchmarks._data import Data, all_tables, compare_with_manifest
from benchmarks._report import PAGES, Report
from benchmarks._runner import HERE, RESULTS, measure

NAMES = {
    "small": "small tables, which pip installs",
    "tables": "large tables, SMOTE, the ablation, monotone constraints and amounts",
    "text": "free text, many classes and embeddings",
    "time": "training on the past, entities' histories and separate logs",
    "production": "targets, importances, drift and ONNX",
    "paper": "the paper's experiment",
    "speed": "times and memory, for which the machine must be idle",
}
_PICTURES = HERE.parent / "docs" / "img"
_CHORES = {
    "data": "say whether each table is the one that was measured",
    "docs": "renew the manual's tables, printed output and pictures",
}


def main(command_line: list[str] | None = None) -> None:
    """Do what the command line asks."""
    parser = _parser()
    arguments = parser.parse_args(command_line)
    data = Data(arguments.data_dir, HERE / ".scratch")
    if arguments.name == "data":
        _check(data)
    elif arguments.name == "docs":
        _update_pages()
        _examples.renew_all(_PICTURES)
        _pictures.draw(_PICTURES)
    else:
        parts = {part.name: part for part in import_module(f"benchmarks.{arguments.name}").PARTS}
        if not set(arguments.parts or parts) <= set(parts):
            parser.error(f"the parts of {arguments.name} are {', '.join(parts)}")
        for name in arguments.parts or parts:
            try:
                measure(parts[name], data, RESULTS, arguments.jobs, keep_peers=arguments.keep_peers)
            except FileNotFoundError as error:
                parser.error(str(error))
            _update_pages()
            print(f"\n{name}\n\n{Report(RESULTS)(name)}\n", flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(f"{name:12}{job}" for name, job in (NAMES | _CHORES).items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=NAMES | _CHORES, metavar="NAME", help="one of those below")
    parser.add_argument("--data-dir", type=Path, help="holds FOLDER/NAME.parquet")
    parser.add_argument("--jobs", type=int, default=1, help="processes, for what is not timed")
    parser.add_argument("--parts", nargs="+", help="run only these parts of the benchmark")
    parser.add_argument("--keep-peers", action="store_true", help="keep the peers' committed rows")
    return parser


def _check(data: Data) -> None:
    verdicts = {table: compare_with_manifest(data, table) for table in all_tables()}
    for table, verdict in verdicts.items():
        print(table, verdict)
    if set(verdicts.values()) - {"matches", "is absent"}:
        sys.exit("Some tables differ from those that were measured.")


def _update_pages() -> None:
    for page in PAGES:
        page.write_text(Report(RESULTS).fill(page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
