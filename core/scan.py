"""What the gadgets of one run share: the header, what is known of the sampling, and the way to the user."""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from mrdnode.core.encoding import Encoding
from mrdnode.core.limits import Limits
from mrdnode.core.messages import Level
from mrdnode.core.sampling import Multiband, Sampling, describe_sampling

# Like `map`, on other machines: the work and the items must pickle.
Farm = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


@dataclass
class Known:
    """What steps have found out about a scan. It goes along when work is farmed out."""

    whitened: bool = False
    noise_deviations: tuple[float, ...] = ()  # of each channel in the noise scan, before whitening
    separates_slices: bool = False  # The chain has a step for multiband scans.
    samplings: dict[int, Sampling] = field(default_factory=dict)  # by encoding space
    reversed_dwells_us: dict[int, float] = field(default_factory=dict)  # by contrast, of lines that were turned round
    # By encoding space: cycles per pixel for one unit of its stored trajectory, along (x, y, z).
    trajectory_scales: dict[int, tuple[float, ...]] = field(default_factory=dict)
    # By encoding space and slice: the phase per echo that `correct_epi` took out of its first EPI train.
    first_drifts_rad: dict[tuple[int, int], float] = field(default_factory=dict)

    def update(self, other: "Known") -> None:
        self.whitened |= other.whitened
        self.noise_deviations = other.noise_deviations or self.noise_deviations
        self.separates_slices |= other.separates_slices
        self.samplings |= other.samplings
        self.reversed_dwells_us |= other.reversed_dwells_us
        self.trajectory_scales |= other.trajectory_scales
        self.first_drifts_rad |= other.first_drifts_rad


class Scan:
    """One scan. `header` is an `ismrmrd.xsd.ismrmrdHeader`, which all gadgets share and none changes."""

    def __init__(
        self, header: Any, report: Callable[[Level, str], None] = lambda level, text: None, limits: Limits | None = None
    ) -> None:
        self.header = header
        self.limits = limits or Limits()  # `limits.memory_bytes` is what all the steps together may hold.
        self.xml = b""  # The header as it came, before any repair.
        self.live = True  # False for a file, where nobody waits for each image.
        self.farm: Farm | None = None  # other machines, for a gadget that `spreads` its work
        self.known = Known()
        self._report = report
        self._said: set[str] = set()
        self._lock = threading.Lock()
        self._declared: dict[int, Sampling] = {}

    @property
    def whitened(self) -> bool:
        """True once readouts have noise of deviation 1 in each part."""
        return self.known.whitened

    @whitened.setter
    def whitened(self, value: bool) -> None:
        self.known.whitened = value

    def sampling(self, number: int = 0) -> Sampling:
        """How an encoding space is sampled. Until `route` has seen its first readouts, only the header speaks."""
        if number in self.known.samplings:
            return self.known.samplings[number]
        if number not in self._declared:
            self._declared[number] = describe_sampling(self.header, number, [])
        return self._declared[number]

    def encoding(self, number: int = 0) -> Encoding:
        """The sizes and limits of an encoding space, with what the readouts have corrected."""
        return self.sampling(number).encoding

    def multibands(self) -> dict[int, Multiband]:
        """Of the encoding spaces that have several slices in each readout."""
        declared = {number: self.sampling(number).multiband for number in range(len(self.header.encoding))}
        return {number: multiband for number, multiband in declared.items() if multiband}

    def leaves_out(self, number: int, *, cartesian: bool) -> bool:
        """Whether a chain for one kind of trajectory should skip this encoding space of a scan that has both."""
        kinds = [self.sampling(each).cartesian for each in range(len(self.header.encoding))]
        if number >= len(kinds) or kinds[number] == cartesian or cartesian not in kinds:
            return False
        chain = "gridding" if cartesian else "cartesian"
        self.warn(
            f"encoding space {number} is {self.encoding(number).trajectory} and was left out; use -c {chain} for it"
        )
        return True

    def note(self, text: str, topic: str | None = None) -> None:
        """Tell the user what was decided, once per `topic` (by default, per text)."""
        self._say("info", text, topic)

    def warn(self, text: str, topic: str | None = None) -> None:
        """Tell the user why the images may be wrong, once per `topic` (by default, per text)."""
        self._say("warning", text, topic)

    def _say(self, level: Level, text: str, topic: str | None) -> None:
        with self._lock:
            if (topic or text) in self._said:
                return
            self._said.add(topic or text)
        self._report(level, text)
