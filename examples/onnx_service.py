"""Serve a classifier's ONNX graph over HTTP, with nothing installed but onnxruntime.

    python onnx_service.py fraud.onnx 8000

POST a JSON list of rows, with dates as ISO 8601 strings, durations as seconds and vectors as lists.
What cannot be converted gets the status 400, and an error that names the column. In production,
call `Model.answer` from your own web framework.
"""

import json
import sys
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import numpy as np
import onnxruntime

Row = dict[str, Any]
_MISSING = {"", "-", "?", "missing", "n/a", "na", "nan", "none", "null", "unknown"}


class Model:
    """The graph of any classifier that was fitted on a frame. Its metadata describes its inputs."""

    def __init__(self, path: str) -> None:
        self._session = onnxruntime.InferenceSession(path)
        self._inputs = json.loads(self._session.get_modelmeta().custom_metadata_map["inputs"])

    def answer(self, rows: list[Row]) -> dict[str, list[Any]]:
        """Return the rows' labels and probabilities. An absent key is a missing value."""
        if not isinstance(rows, list):
            raise TypeError("Send a list of rows, even for one.")
        if unknown := set().union(*rows) - {item["column"] for item in self._inputs}:
            raise ValueError(f"Unknown keys: {unknown}")
        feed = {}
        for item in self._inputs:
            convert, dtype = (_string, object) if item["type"] == "string" else (_double, float)
            try:
                cells = np.array([convert(row.get(item["column"]), item) for row in rows], dtype)
            except (TypeError, ValueError) as error:
                raise ValueError(f"Column {item['column']!r}: {error}") from None
            feed[item["name"]] = cells.reshape(len(rows), item.get("length", 1))
        label, probabilities = self._session.run(None, feed) if rows else np.empty((2, 0))
        return {"label": label.tolist(), "probabilities": probabilities.tolist()}


def _string(cell: Any, item: Row) -> Any:
    if cell is None or cell != cell:
        return item["missing"]
    if not isinstance(cell, str) and cell % 1 == 0:
        cell = int(cell)  # The model takes true, 1 and 1.0 for the same level.
    return str(cell) or item["blank"]


def _double(cell: Any, item: Row) -> Any:
    if item["kind"] == "vector":
        if cell is None or np.size(cell) == 0:
            return np.full(item["length"], np.nan)
        if np.shape(cell) != (item["length"],):
            raise ValueError(f"it must be a list of {item['length']} numbers")
        return cell
    word = str(cell).strip().lower()
    if word in _MISSING or item["kind"] == "ignored":
        return np.nan
    if item["kind"] == "date":
        moment = datetime.fromisoformat(str(cell))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return float({"true": 1, "false": 0}.get(word, cell))


def make_server(model: Model, port: int) -> ThreadingHTTPServer:
    """Return a server that listens on this machine alone."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            try:
                rows = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                status, body = 200, json.dumps(model.answer(rows))
            except Exception as error:
                status, body = 400, json.dumps({"error": str(error)})
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(body.encode())

    return ThreadingHTTPServer(("127.0.0.1", port), Handler)


if __name__ == "__main__":
    make_server(Model(sys.argv[1]), int(sys.argv[2])).serve_forever()
