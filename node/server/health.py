"""/health and /metrics, the latter in Prometheus's text format."""

import json
import threading
from collections import Counter
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler

from mrdnode.node.server.session import Outcome


class Tally:
    def __init__(self) -> None:
        self._totals: Counter[str] = Counter({'scans_total{outcome="done"}': 0, 'scans_total{outcome="failed"}': 0})
        self._lock = threading.Lock()

    def add(self, outcome: Outcome, time_s: float) -> None:
        with self._lock:
            self._totals[f'scans_total{{outcome="{"failed" if outcome.error else "done"}"}}'] += 1
            self._totals.update({"images_total": outcome.images, "received_bytes_total": outcome.received_bytes})
            self._totals["scan_milliseconds_total"] += round(time_s * 1e3)

    def text(self, gauges: dict[str, int]) -> str:
        with self._lock:
            values = {**self._totals, **{f"{name}_now": value for name, value in gauges.items()}}
        return "".join(f"mrdnode_{name} {value}\n" for name, value in sorted(values.items()))


def health_handler(tally: Tally, counts: Callable[[], dict[str, int]]) -> type[BaseHTTPRequestHandler]:
    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            now = counts()
            pages = {
                "/health": (200 if now["idle"] + now["running"] else 503, "application/json", json.dumps(now)),
                "/metrics": (200, "text/plain; version=0.0.4", tally.text(now)),
            }
            status, kind, text = pages.get(self.path, (404, "text/plain", "there are /health and /metrics\n"))
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.end_headers()
            self.wfile.write(text.encode())

        def log_message(self, *arguments: object) -> None:
            pass

    return Handler
