"""/health and /metrics, the latter in Prometheus's text format."""

import json
import threading
from collections import Counter
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler

from mrdnode.node.server.session import Outcome

_COUNTERS = {
    "images_total": "Images that were made.",
    "received_bytes_total": "Bytes of scans that clients sent.",
    "scan_milliseconds_total": "Time from each connection to its last reply.",
    "scans_total": "Connections that have ended, by outcome.",
    "unrecorded_scans_total": "Scans of which the recording lacks bytes that the client sent.",
}
_GAUGES = {
    "idle": "Workers that are ready for a scan.",
    "queued": "Scans that wait for a worker or for memory.",
    "running": "Scans that are being reconstructed.",
}


class Tally:
    """No label takes its value from a client, so none needs escaping and their number is fixed."""

    def __init__(self) -> None:
        self._totals: Counter[str] = Counter()
        self._lock = threading.Lock()

    def add(self, outcome: Outcome, time_s: float) -> None:
        with self._lock:
            self._totals["failed" if outcome.error else "done"] += 1
            self._totals["images_total"] += outcome.images
            self._totals["received_bytes_total"] += outcome.received_bytes
            self._totals["scan_milliseconds_total"] += round(time_s * 1e3)
            self._totals["unrecorded_scans_total"] += outcome.unrecorded

    def text(self, gauges: dict[str, int]) -> str:
        with self._lock:
            totals = self._totals.copy()
        outcomes = {f'{{outcome="{outcome}"}}': totals[outcome] for outcome in ("done", "failed")}
        families = [
            _family(name, "counter", meaning, outcomes if name == "scans_total" else {"": totals[name]})
            for name, meaning in _COUNTERS.items()
        ]
        families += [_family(f"{name}_now", "gauge", meaning, {"": gauges[name]}) for name, meaning in _GAUGES.items()]
        return "".join(families)


def _family(name: str, kind: str, meaning: str, by_labels: dict[str, int]) -> str:
    samples = "".join(f"mrdnode_{name}{labels} {value}\n" for labels, value in by_labels.items())
    return f"# HELP mrdnode_{name} {meaning}\n# TYPE mrdnode_{name} {kind}\n{samples}"


def health_handler(tally: Tally, counts: Callable[[], dict[str, int]]) -> type[BaseHTTPRequestHandler]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_HEAD(self) -> None:
            self._start_page()

        def do_GET(self) -> None:
            self.wfile.write(self._start_page())

        def _start_page(self) -> bytes:
            now = counts()
            pages = {
                "/health": (200 if now["idle"] + now["running"] else 503, "application/json", json.dumps(now)),
                "/metrics": (200, "text/plain; version=0.0.4", tally.text(now)),
            }
            route = self.path.partition("?")[0].rstrip("/")
            status, kind, text = pages.get(route, (404, "text/plain", "there are /health and /metrics\n"))
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body := text.encode())))
            self.end_headers()
            return body

        def log_message(self, *arguments: object) -> None:
            pass

    return Handler
