"""The checks as a step of a chain."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from mrdnode.conformance.findings import Findings
from mrdnode.conformance.messages import MessageChecks
from mrdnode.core import Acquisitions, DataError, Gadget, Scan, Waveform
from mrdnode.formats.mrd.wire import HeaderXml


class Validate(Gadget):
    """Check the header, readouts and waveforms as `mrdnode check` does, and report at the end. Put it first."""

    fail_on: Literal["error", "warning", "never"] = Field("error", description="What ends the scan with an error.")

    def process(self, messages: Iterator[Acquisitions | Waveform], scan: Scan) -> Iterator[Acquisitions | Waveform]:
        findings = Findings()
        checks = MessageChecks(findings, stream=scan.live)
        checks.add(HeaderXml(scan.xml))
        for message in messages:
            checks.add(message)
            yield message
        checks.finish()
        for finding in findings.of("error", "warning"):
            scan.warn(str(finding))
        if self.fail_on != "never" and (failing := findings.failing(self.fail_on == "warning")):
            others = ", ".join(dict.fromkeys(finding.rule.id for finding in failing[1:]))
            raise DataError(f"{failing[0]}" + f"; also {others}" * bool(others))
