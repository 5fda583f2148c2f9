"""The result of `evaluate`, and the forms in which it can be shown."""

import base64
import html
import io
import os
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import PrecisionRecallDisplay

from sk_wbn._evaluation._metrics import Estimate, OneClass
from sk_wbn._utils._arrays import Floats, Rows
from sk_wbn._utils._display import Tabular, literal, pyplot

ALL = "all"

_TARGETS = {"fpr": "false-positive rate", "flagged": "flagged share"}
_OF_SEGMENTS = ("AUC", "recall", "precision")
_DRAWN_CLASSES = 6  # Budget: the rarest ones.
_DRAWN_SEGMENTS = 15  # Budget.
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse; margin: 1.5em 0; font-variant-numeric: tabular-nums }}
th, td {{ padding: 0.2em 1.2em 0.2em 0; text-align: left; border-bottom: 1px solid #ddd }}
img {{ width: 100% }}
</style>
<h1>{title}</h1>
{tables}
<img alt="Precision against recall, gains, calibration and segments" src="{picture}">
</html>
"""


class Scores(NamedTuple):
    """All that was found of one class."""

    sizes: dict[str, tuple[int, int]]
    """By segment, its rows and those of the class."""

    metrics: dict[str, dict[str, Estimate]]
    curve: dict[str, Floats]
    calibration: list[dict[str, Any]]

    @classmethod
    def of(cls, scored: OneClass, segments: dict[str, Rows]) -> "Scores":
        """Measure each segment."""
        sizes = {name: (len(r), int(scored.actual[r].sum())) for name, r in segments.items()}
        metrics = {name: scored.metrics(rows) for name, rows in segments.items()}
        return cls(sizes, metrics, scored.curve(), scored.calibration())


@dataclass(repr=False)
class _Section(Tabular):
    """One table of the report."""

    rows: list[dict[str, Any]]
    notes: list[str]

    def _records(self) -> list[dict[str, Any]]:
        return self.rows

    def _cell(self, key: str, value: Any) -> str:
        if isinstance(value, Estimate):
            ends = _number(value.low), _number(value.high)
            return (
                "" if np.isnan(value.value) else "{} ({} to {})".format(_number(value.value), *ends)
            )
        return _number(value) if isinstance(value, float) else str(value)

    def _notes(self) -> list[str]:
        return self.notes


def _number(value: float) -> str:
    return f"{value:.2g}" if 0 < value < 0.01 else f"{value:.3f}"


class Evaluation(Tabular):
    """What `evaluate` found. Print it, leave it last in a notebook cell, or call a method."""

    def __init__(
        self,
        model: str,
        scores: dict[Any, Scores],
        target: dict[str, float],
        remarks: list[str],
        *,
        is_searched: bool,
    ) -> None:
        self._model = model
        self._scores = scores
        self._target = target
        self._remarks = remarks
        self._is_searched = is_searched

    def to_frame(self) -> Any:
        """Return a pandas DataFrame of ``segment``, ``metric``, ``value``, ``low`` and ``high``.

        All rows together are the segment ``"all"``. With more than two classes, there is also the
        column ``class``. What a segment cannot tell, such as a recall without rare rows, is NaN.
        """
        return super().to_frame()

    def plot(self) -> Any:
        """Draw precision against recall, gains, calibration and segments. Return the Figure."""
        figure, panels = pyplot().subplots(2, 2, figsize=(11, 8), layout="constrained")
        curve, gains, calibration, segments = panels.flat
        drawn = sorted(self._scores.items(), key=lambda item: item[1].sizes[ALL][1])[
            :_DRAWN_CLASSES
        ]
        names = list(drawn[0][1].metrics)[:_DRAWN_SEGMENTS]
        for k, (_, scores) in enumerate(drawn):
            color = f"C{k}"
            overall = {name: found.value for name, found in scores.metrics[ALL].items()}
            precision, recall, flagged = (
                scores.curve[r] for r in ("precision", "recall", "flagged")
            )
            display = PrecisionRecallDisplay(np.r_[precision[::-1], 1], np.r_[recall[::-1], 0])
            display.plot(curve).line_.set_color(color)
            curve.axhline(overall["base rate"], color=color, linestyle=":")
            curve.plot(overall["recall"], overall["precision"], "o", color=color)
            gains.plot(np.r_[0, flagged], np.r_[0, recall], color=color)
            gains.plot(overall["flagged share"], overall["recall"], "o", color=color)
            risks = [row["mean risk"] for row in scores.calibration]
            rates, errors = _bars([row["observed"] for row in scores.calibration])
            calibration.errorbar(risks, rates, errors, fmt="o-", color=color)
            rates, errors = _bars([scores.metrics[name]["recall"] for name in names])
            segments.errorbar(
                rates, np.arange(len(names)) + 0.12 * k, None, errors, "o", color=color
            )
        unit = {"xlim": (-0.02, 1.02), "ylim": (-0.02, 1.02)}
        curve.set(
            title="Precision against recall",
            xlabel="recall",
            ylabel="precision",
            aspect="auto",
            **unit,
        )
        gains.set(title="Gains", xlabel="share of rows flagged", ylabel="recall", **unit)
        calibration.set(title="Calibration", xlabel="mean risk", ylabel="observed rate")
        for axes in (gains, calibration):
            axes.axline((0, 0), slope=1, color="grey", linestyle=":")
        gains.legend(
            gains.lines[:-1:2], [literal(repr(label)) for label, _ in drawn], loc="lower right"
        )
        segments.set(title="Segments", xlabel="recall", xlim=unit["xlim"], ylim=(len(names), -1))
        segments.set_yticks(
            range(len(names)), [literal(textwrap.fill(name[:80], 30)) for name in names]
        )
        figure.supxlabel("A dot on a curve is what predict gives. Bars are 95% intervals.", size=10)
        return figure

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write the tables and the figure to one HTML file, which loads nothing else."""
        figure = self.plot()
        picture = io.BytesIO()
        # The text stays text, as the browser has the fonts that matplotlib may lack.
        with pyplot().rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure.savefig(picture, format="svg")
        pyplot().close(figure)
        page = _PAGE.format(
            title=html.escape(f"Evaluation of {self._model}"),
            tables=self._repr_html_(),
            picture=f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}",
        )
        Path(path).write_text(page, "utf-8", "replace")

    def _of(self, label: Any) -> dict[str, Any]:
        return {"class": label} if len(self._scores) > 1 else {}

    def _records(self) -> list[dict[str, Any]]:
        return [
            {"segment": segment, "metric": metric, **found._asdict(), **self._of(label)}
            for label, scores in self._scores.items()
            for segment, metrics in scores.metrics.items()
            for metric, found in metrics.items()
        ]

    def _sections(self) -> list[_Section]:
        """Return the tables of the metrics, the segments and the calibration."""
        overall = [
            {**self._of(label), "metric": metric, "value (95% interval)": found}
            for label, scores in self._scores.items()
            for metric, found in scores.metrics[ALL].items()
        ]
        segments = [
            {"segment": name, **self._of(label), "rows": f"{n:,}", "positive": f"{n_positive:,}"}
            | {metric: scores.metrics[name][metric] for metric in _OF_SEGMENTS}
            for label, scores in self._scores.items()
            for name, (n, n_positive) in scores.sizes.items()
            if name != ALL
        ]
        bins = [
            self._of(label) | row
            for label, scores in self._scores.items()
            for row in scores.calibration
        ]
        found = "these segments" if segments else "no segment"
        search = f"A search of the columns found {found} where the model does plainly worse."
        return [
            _Section(overall, [*self._remarks, *self._verdicts()]),
            _Section(segments, [search] * self._is_searched),
            _Section(bins, ["Calibration: each bin expects about equally many positive rows."]),
        ]

    def _verdicts(self) -> Iterator[str]:
        for rate, target in self._target.items():
            name = _TARGETS.get(rate, rate)
            (scores,) = self._scores.values()
            value, low, high = scores.metrics[ALL][name]
            is_met = value <= target if rate in _TARGETS else value >= target
            verdict = "holds" if is_met else "does not hold"
            if not is_met and low <= target <= high:
                verdict = "holds within chance"
            yield f"The target, a {name} of {target:g}, {verdict}: these rows give {value:.3f}."

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, map(repr, self._sections()[:2])))

    def _repr_html_(self) -> str:
        return "\n".join(section._repr_html_() for section in self._sections())


def _bars(estimates: list[Estimate]) -> tuple[Floats, Floats]:
    value, low, high = np.array(estimates).T
    return value, np.array([value - low, high - value])
