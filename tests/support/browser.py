"""Headless Chromium, offline, driven through its debugging pipe."""

import json
import subprocess
from contextlib import contextmanager
from itertools import count

_FLAGS = "--headless --no-sandbox --disable-gpu --disable-background-networking --disable-component-update"


@contextmanager
def page_in_chromium(chromium, page, profile):
    """Gives a function that sends a command to the loaded page and returns the result."""
    flags = [
        *_FLAGS.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={profile}",
        "--remote-debugging-pipe",
    ]
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", "timeout", "120", chromium, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        numbers, session = count(1), {}

        def receive():
            raw = bytearray()
            while (byte := process.stdout.read(1)) != b"\0":
                assert byte, "Chromium ended"
                raw += byte
            return json.loads(raw)

        def call(method, **parameters):
            number = next(numbers)
            process.stdin.write(
                json.dumps({"id": number, "method": method, "params": parameters, **session}).encode() + b"\0"
            )
            process.stdin.flush()
            return next(message for message in iter(receive, None) if message.get("id") == number).get("result")

        try:
            target = call("Target.createTarget", url="about:blank")
            session.update(call("Target.attachToTarget", **target, flatten=True))
            call("Page.navigate", url=page.as_uri())
            while "True" not in str(call("Runtime.evaluate", expression="typeof ready == 'object'")):
                pass
            yield call
        finally:
            process.terminate()
