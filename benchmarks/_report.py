"""Make the tables of the README and the manual from the results.

In a page, a table stands between ``<!-- table: NAME -->`` and ``<!-- end -->``. NAME is that of a
method of `Report`.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

from benchmarks._runner import HERE, read_result

PAGES = [HERE.parent / "README.md", HERE.parent / "docs" / "benchmarks.md", HERE / "README.md"]
_TASKS = {"mnist": "MNIST", "fashion_mnist": "Fashion-MNIST", "cifar10": "CIFAR-10"}
# The overall accuracy of the paper's methods (a) to (e), from its tables.
_PUBLISHED = {
    "MNIST": [30.8, 32.6, 32.4, 60.1, 56.7],
    "Fashion-MNIST": [42.7, 44.5, 44.6, 55.1, 54.0],
    "CIFAR-10": [34.8, 36.2, 36.2, 42.1, 39.8],
}
_PUBLISHED_BY_CLASS = {
    ("mnist", 3, "3"): [13.7, 15.3, 14.7, 57.4, 52.2],
    ("mnist", 4, "4"): [3.4, 4.8, 4.6, 40.3, 36.9],
    ("mnist", 7, "7"): [6.0, 9.9, 9.9, 42.9, 37.7],
    ("mnist", 9, "9"): [100, 100, 100, 99.5, 99.7],
    ("fashion_mnist", 5, "sandal"): [6.6, 8.3, 8.1, 25.7, 23.3],
    ("fashion_mnist", 7, "sneaker"): [21.4, 25.2, 25.7, 40.4, 38.9],
    ("fashion_mnist", 9, "ankle boot"): [100, 100, 100, 99.1, 99.8],
    ("cifar10", 0, "airplane"): [2.3, 4.6, 4.6, 18.6, 11.7],
    ("cifar10", 4, "deer"): [2.1, 4.3, 4.1, 13.0, 11.3],
    ("cifar10", 9, "truck"): [99.9, 99.8, 99.8, 95.0, 96.3],
}
_SLOT = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_OURS = "`WBNMLPClassifier`"
_AP = "average precision"
_BA = "balanced accuracy"
_SCORES = [_AP, "AUC", _BA, "log loss"]
_UNSEEN = "never seen"
_SEEN = "used to choose our defaults"


class Report:
    """Each public method gives one table, whose numbers are shown with three decimals."""

    def __init__(self, results: Path) -> None:
        self._results = results

    def __call__(self, name: str) -> str:
        """Return the table of this name as Markdown."""
        try:
            table = getattr(self, name)().map(_shown).reset_index()
        except FileNotFoundError:
            return "This has no committed result. The command above makes one."
        headers = ["" if header == "index" else header for header in table]
        align = ["left", *("right" for _ in headers[1:])]
        text = tabulate(table.to_numpy(), headers, "pipe", colalign=align, disable_numparse=True)
        return re.sub(r"-{4,}", "---", re.sub(r" {2,}", " ", text))

    def fill(self, page: str) -> str:
        """Return a page with each of its tables made afresh."""
        return _SLOT.sub(lambda slot: f"{slot[1]}\n{self(slot[2])}\n\n{slot[3]}", page)

    def _runs(self, part: str, folder: str = "") -> pd.DataFrame:
        runs = read_result(self._results / f"{part}.csv")[1]
        if "table" in runs:
            runs = runs[runs["table"].str.startswith(folder)]
            runs = runs.assign(table="`" + runs["table"].str.split("/").str[1] + "`")
        return runs

    def headline(self) -> pd.DataFrame:
        parts = {_UNSEEN: self.untuned(), _SEEN: self.large()}
        columns = {f"{s}, {name}": part[s] for name, part in parts.items() for s in (_AP, _BA)}
        return pd.concat(columns, axis=1).loc[
            [_OURS, "CatBoost", "LightGBM", "logistic regression"]
        ]

    def large(self) -> pd.DataFrame:
        return _means(self._runs("large"), _SCORES)

    def untuned(self) -> pd.DataFrame:
        return _means(self._runs("untuned"), _SCORES)

    def smote(self) -> pd.DataFrame:
        runs = self._runs("smote")
        table = _means(runs, [_AP, _BA, "miss of a recall of 0.8"])
        scores = _pivot(runs, "table", "method", _AP)
        return table.join(
            scores.sub(scores.iloc[:, 0], axis=0)
            .iloc[:, 1:]
            .agg(_with_error)
            .rename(f"change in {_AP}")
        )

    def large_by_table(self) -> pd.DataFrame:
        return _by_table(self._runs("large"))[[_OURS, "CatBoost", "LightGBM"]]

    def untuned_by_table(self) -> pd.DataFrame:
        return _by_table(self._runs("untuned"))[[_OURS, "CatBoost", "LightGBM"]]

    def leads(self) -> pd.DataFrame:
        rows = {}
        for name, part in {_UNSEEN: "untuned", _SEEN: "large"}.items():
            scores = _pivot(self._runs(part), "table", "method", _AP)
            lead = scores[_OURS] - scores["CatBoost"]
            wins = f"{(lead > 0).sum()} of {len(lead)}"
            rows[name] = [_with_error(lead), _signed(lead.median()), wins]
        return pd.DataFrame(rows, ["mean", "median", "tables won"]).T

    def small(self) -> pd.DataFrame:
        folders = {_UNSEEN: "small_untuned/", _SEEN: "small/"}
        means = [
            _means(self._runs("small", folder), [_AP, _BA]).add_suffix(f", {name}")
            for name, folder in folders.items()
        ]
        return pd.concat(means, axis=1)

    def f1(self) -> pd.DataFrame:
        rows = {}
        for part, folder in {"large": "", "small": "small/"}.items():
            means = self._runs(part, folder).groupby("method").mean(numeric_only=True)
            ours = means.filter(like="macro F1").loc[_OURS]
            rows[f"{part} tables"] = [*ours, means.loc["SMOTE + MLP", "macro F1"]]
        return pd.DataFrame(rows, ["ours", '`operating_point="f1_macro"`', "SMOTE + MLP"]).T

    def text(self) -> pd.DataFrame:
        return _by_table(self._runs("text"))

    def topics(self) -> pd.DataFrame:
        return _by_table(self._runs("topics"))

    def events(self) -> pd.DataFrame:
        folders = {_UNSEEN: "untuned_events/", _SEEN: "events/"}
        means = {name: _means(self._runs("events", f), [_AP])[_AP] for name, f in folders.items()}
        return pd.DataFrame(means)

    def events_by_table(self) -> pd.DataFrame:
        return _pivot(self._runs("events"), "table", "method", _AP)

    def related(self) -> pd.DataFrame:
        return _pivot(self._runs("related"), "table", "method", _AP)

    def future(self) -> pd.DataFrame:
        runs = self._runs("future")
        errors = {"error of the out-of-fold average precision": runs["out-of-fold"] - runs[_AP]}
        errors |= {f"error of {name}": runs[name] for name in runs.filter(regex="recall|flagged")}
        runs = runs.assign(**{name: error.abs() for name, error in errors.items()})
        return _means(runs, [_AP, "AUC", *errors]).T

    def targets(self) -> pd.DataFrame:
        runs = self._runs("promises")
        rows = {}
        for rate in ("precision", "recall", "flagged"):
            columns = runs.filter(like=f"{rate} ")
            errors = columns.stack().dropna()
            values = ", ".join(sorted(name.split()[1] for name in columns))
            sizes = errors.abs()
            rows[rate] = {
                "targets": values,
                "mean error": _signed(errors.mean()),
                "mean absolute error": sizes.mean(),
                "within 0.04": f"{(sizes <= 0.04).mean():.0%}",
                "largest": sizes.max(),
            }
        return pd.DataFrame(rows).T

    def readme(self) -> pd.DataFrame:
        recall = self._runs("readme")["recall"]
        return _listed({"lowest": recall.min(), "mean": recall.mean(), "highest": recall.max()}).T

    def promises(self) -> pd.DataFrame:
        runs = self._runs("promises")
        counts = runs[["found", "changes", "false alarms", "labels that differ"]].sum()
        differences = runs.groupby("table")["graph's difference"].max()
        correlations = runs.groupby("table")["Spearman"].mean()
        return _listed(
            {
                "importances: mean Spearman correlation": correlations.mean(),
                "importances: the worst table's": correlations.min(),
                "drift: changed columns ranked first": f"{counts['found']} of {counts['changes']}",
                "drift: alarms on the unchanged rows": counts["false alarms"],
                "ONNX: largest difference, in the median table": f"{differences.median():.0e}",
                "ONNX: in the worst table": f"{differences.max():.0e}",
                "ONNX: labels that differ": counts["labels that differ"],
            }
        )

    def monotone(self) -> pd.DataFrame:
        return _by_table(self._runs("monotone"))

    def amounts(self) -> pd.DataFrame:
        return _by_table(self._runs("amounts"), "D²")

    def totals(self) -> pd.DataFrame:
        runs = self._runs("amounts").query("method == 'ours'")
        means = runs.groupby("table").mean(numeric_only=True)
        total = means.apply(lambda row: f"{row['total']:.2f} ± {row['its error']:.2f}", axis=1)
        return total.to_frame("predicted ÷ true total").join(means.filter(like="coverage"))

    def ablation(self) -> pd.DataFrame:
        runs = self._runs("ablation").set_index(["without", "table"])[[_AP, _BA]]
        changes = runs.drop("nothing", level=0).sub(runs.loc["nothing"], level="table")
        by_step = changes.groupby("without")
        table = by_step.size().to_frame("tables").join(by_step.agg(_with_error))
        return table.loc[by_step[_AP].mean().sort_values().index]

    def few(self) -> pd.DataFrame:
        runs = self._runs("few").set_index(["variant", "table"])[[_AP, _BA]]
        changes = runs.drop("defaults", level=0).sub(runs.loc["defaults"], level="table")
        return changes.groupby("variant", sort=False).agg(_with_error)

    def paper(self) -> pd.DataFrame:
        table = _percentages(self._runs("paper"))
        for task in table:
            table[task] += [f" ({accuracy})" for accuracy in _PUBLISHED[task]]
        return table

    def paper_by_class(self) -> pd.DataFrame:
        means = self._runs("paper").groupby(["task", "method"], sort=False).mean()
        rows = {}
        for (task, label, name), published in _PUBLISHED_BY_CLASS.items():
            ours = means.loc[task, f"class {label}"]
            cells = [f"{a:.1f} ({b})" for a, b in zip(ours, published, strict=True)]
            rows[f"{_TASKS[task]}, {name}"] = dict(zip(ours.index.str[:3], cells, strict=True))
        return pd.DataFrame(rows).T

    def paper_shift(self) -> pd.DataFrame:
        runs = self._runs("paper").filter(regex="method|task|accuracy|AUC")
        means = runs.groupby(["method", "task"], sort=False).mean().map("{:.1f}".format)
        change = means.loc["(b) ICF, BN"] + " → " + means.loc["(d) ICF, WBN"]
        return change.rename(_TASKS).rename_axis("BN → WBN")

    def images(self) -> pd.DataFrame:
        return _percentages(self._runs("images"))

    def fits(self) -> pd.DataFrame:
        runs = self._runs("fits")
        took = _pivot(runs, "table", "contender", "seconds")
        ratios = {
            "total time, over LightGBM's": took.sum() / took["LightGBM"].sum(),
            "on the median table": took.div(took["LightGBM"], axis=0).median(),
        }
        return pd.DataFrame(ratios).map(_ratio).join(runs.groupby("contender")[_AP].mean())

    def serving(self) -> pd.DataFrame:
        took = self._runs("serving").set_index(["table", "rows"])
        ratios = took.drop(columns="CatBoost").div(took["CatBoost"], axis=0).map(_ratio)
        return ratios.groupby("rows").agg(", ".join).rename("{:,}".format)

    def steps(self) -> pd.DataFrame:
        took = self._runs("steps").set_index("module")
        names = {
            "ensemble": "the ensemble's written-out backward pass, over autograd",
            "1d": "`WeightedBatchNorm1d` over `BatchNorm1d`, on 128 × 300",
            "2d": "`WeightedBatchNorm2d` over `BatchNorm2d`, on 64 × 32 × 28 × 28",
        }
        return _listed((took["ours"] / took["torch"]).rename(names).map(_ratio).to_dict())

    def arrays(self) -> pd.DataFrame:
        runs = self._runs("arrays").set_index("array")
        ratio = (runs["ours, seconds"] / runs["peer, seconds"]).map(_ratio)
        return ratio.to_frame("our time over the peer's").join(runs.filter(like=_AP))

    def evaluation(self) -> pd.DataFrame:
        runs = self._runs("evaluation").set_index("rows").rename("{:,}".format)
        columns = {
            "time over that of `predict_proba`": runs["evaluate"] / runs["predict_proba"],
            "seconds": runs["evaluate"],
        }
        memory = runs["bytes at the peak"].map("{:.0f}".format).rename("peak bytes for each row")
        return pd.DataFrame(columns).map(_ratio).join(memory)

    def lazy(self) -> pd.DataFrame:
        runs = self._runs("lazy").set_index(["engine", "millions"])
        runs.index = [f"{engine}, {millions} million rows" for engine, millions in runs.index]
        ratio = (runs["fit, seconds"] / runs["query, seconds"]).map(_ratio)
        memory = runs["GiB"].map("{:.1f}".format)
        return pd.DataFrame({"our time over the query's": ratio, "memory in GiB": memory})

    def draws(self) -> pd.DataFrame:
        runs = self._runs("draws").replace({"share": {1.0: "all", 0.2: "a fifth"}})
        parts = [_pivot(runs, "table", "share", s).add_prefix(f"{s}, ") for s in (_AP, "log loss")]
        return parts[0].join(parts[1].map("{:.4f}".format))

    def history(self) -> pd.DataFrame:
        runs = self._runs("history").set_index("events").rename("{:,} events".format)
        ratios = {
            "`fit_transform`, over polars": runs["ours"] / runs["polars"],
            "`transform` of one event, over the first column": runs["transform"]
            / runs["transform"].iloc[0],
            "`update` with one event, likewise": runs["update"] / runs["update"].iloc[0],
        }
        memory = runs.filter(like="bytes").add_suffix(", for each event").map("{:.0f}".format)
        return pd.DataFrame(ratios).map(_ratio).join(memory).T

    def joiner(self) -> pd.DataFrame:
        runs = self._runs("joiner").set_index("method")
        ratios = (runs.loc["ours"] / runs.loc["polars"]).map(_ratio)
        return ratios.set_axis(["time", "further memory"]).to_frame("ours over polars'")

    def origin(self) -> pd.DataFrame:
        origins = pd.DataFrame(read_result(path)[0] for path in sorted(self._results.glob("*.csv")))
        return _listed({name: "; ".join(values.unique()) for name, values in origins.items()})


def _pivot(runs: pd.DataFrame, index: str, columns: str, values: str, how: Any = "mean") -> Any:
    """Keep the order in which the jobs are listed, which ``pivot_table`` does not."""
    table = runs.pivot_table(values, index, columns, how)
    return table.loc[runs[index].unique(), runs[columns].unique()]


def _means(runs: pd.DataFrame, scores: list[str]) -> pd.DataFrame:
    return runs.groupby("method", sort=False)[scores].mean()


def _by_table(runs: pd.DataFrame, score: str = _AP) -> pd.DataFrame:
    table = _pivot(runs, "table", "method", score)
    table.loc["mean"] = table.mean()
    return table


def _percentages(runs: pd.DataFrame) -> pd.DataFrame:
    table = _pivot(runs, "method", "task", "accuracy", lambda x: f"{x.mean():.1f} ± {x.sem():.1f}")
    return table.rename(columns=_TASKS)


def _listed(figures: dict[str, Any]) -> pd.DataFrame:
    return pd.Series(figures, dtype=object).to_frame("result")


def _signed(change: float) -> str:
    return f"{change:+z.3f}".replace("-", "−")


def _with_error(changes: pd.Series) -> str:
    return _signed(changes.mean()) + (f" ± {changes.sem():.3f}" if len(changes) > 1 else "")


def _ratio(ratio: float) -> str:
    return f"{ratio:.{2 if ratio < 2 else 1}f}"


def _shown(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.3f}".replace("-", "−")
    return str(cell)
