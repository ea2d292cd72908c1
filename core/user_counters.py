"""Images that only `idx.user[0..4]` tell apart, as Siemens' free loop counters Ida to Ide do."""

from collections import defaultdict

import numpy as np

from mrdnode.core.encoding import STEPS
from mrdnode.core.messages import Acquisitions
from mrdnode.core.standard import IMAGE_COUNTERS, Array, Flag
from mrdnode.core.vendors import USER_COUNTERS

# An outer loop comes back to its first lines, so those are enough to remember.
_MOST_REMEMBERED = 2**15


class UserCounters:
    """Numbers such images from 0, in the order in which they begin.

    The same counters also count shots or echoes within one image. So new values make a new image only if they come
    with a line that earlier values have already sampled.
    """

    def __init__(self) -> None:
        self._images: dict[tuple[int, ...], int] = {}  # by the values of the user counters
        self._visits: dict[bytes, set[int]] = defaultdict(set)  # the images that have sampled a line

    def images_of(self, block: Acquisitions) -> Array:
        """For each of these readouts, which follow those of earlier calls, the number of its image."""
        values = block.idx["user"][:, USER_COUNTERS]
        known = self._images.get(tuple(values[0].tolist()))
        if known is not None and len(self._visits) >= _MOST_REMEMBERED and (values == values[0]).all():
            return np.full(len(block), known)
        reference_only = block.flagged(Flag.CALIBRATION) & ~block.flagged(Flag.CALIBRATION_AND_IMAGING)
        columns = [block.idx[name] for name in (*STEPS, *IMAGE_COUNTERS, "segment")]
        lines = np.column_stack([*columns, reference_only])
        return np.array(
            [self._image(line.tobytes(), tuple(own)) for line, own in zip(lines, values.tolist(), strict=True)]
        )

    def _image(self, line: bytes, values: tuple[int, ...]) -> int:
        image = self._images.setdefault(values, max(self._visits.get(line, ()), default=-1) + 1)
        if len(self._visits) < _MOST_REMEMBERED or line in self._visits:
            self._visits[line].add(image)
        return image
