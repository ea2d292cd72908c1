"""A protocol made ready to run: what the engines, the header and the truth all work from."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mrdnode.core.standard import Array
from mrdnode.emulator.coils import CoilArray
from mrdnode.emulator.physiology import Motion, Physiology
from mrdnode.emulator.player import Played, Readout, play
from mrdnode.emulator.protocol import Protocol
from mrdnode.emulator.pulseq.events import read_sequence
from mrdnode.emulator.pulseq.plan import Plan, plan_of
from mrdnode.emulator.sequences.base import Layout
from mrdnode.emulator.sequences.pulseq import PulseqFile
from mrdnode.emulator.subjects.base import Lattice, Subject
from mrdnode.emulator.survey import checked, survey_of

THIN_SLICE_MM = 20.0


class Setup:
    def __init__(self, protocol: Protocol, seed: int, note: Callable[[str], None]) -> None:
        self.protocol, self.seed, self.note = protocol, seed, note
        self.subject: Subject = protocol.subject.build()
        self.coils = CoilArray(protocol.receiver, self.subject.half_size_mm)
        self.axes = protocol.placement.axes
        self.centre_mm = np.array(protocol.placement.centre_mm, float)
        sequence = protocol.sequence
        name = str(sequence.file) if isinstance(sequence, PulseqFile) else "the sequence"
        self._plan: Plan | None = None
        timeline = checked(self.timeline(self.new_physiology()), protocol.scanner, note)
        if isinstance(sequence, PulseqFile):
            readouts = (played.readout for played in timeline if played.readout)
            self._plan = plan_of(readouts, read_sequence(sequence.file).fov_mm, sequence.conjugate, note)
            self.layouts: list[Layout] = self._plan.layouts
            timeline = self.timeline(self.new_physiology())
        else:
            self.layouts = sequence.layouts()
        self.survey = survey_of(timeline, name)
        shifts_hz = [protocol.scanner.offset_hz(species.ppm) for species in self.subject.species]
        self.offsets_hz = np.array(shifts_hz) + protocol.imperfections.b0_offset_hz
        self.diffusion_mm2_per_s = np.array([species.diffusion_mm2_per_s for species in self.subject.species], float)
        self.r2_prime_hz = np.array([species.r2_prime_hz for species in self.subject.species])

    def new_physiology(self) -> Physiology:
        return Physiology(self.protocol.physiology, self.seed, self.protocol.sequence.has_mask)

    def timeline(self, physiology: Physiology) -> Iterator[Played]:
        scanner = self.protocol.scanner
        timeline = play(self.protocol.sequence.blocks(scanner, self.seed), scanner.larmor_hz, physiology)
        return self._plan.applied(timeline) if self._plan else timeline

    def layout(self, readout: Readout) -> Layout:
        return self.layouts[readout.view.encoding]

    def view_axes(self, readout: Readout) -> Array:
        """Rows: read, phase and slice direction in patient coordinates."""
        return np.asarray(readout.view.axes @ self.axes)

    def slice_offset_mm(self, readout: Readout) -> Array:
        """From the centre of the field of view to that of the readout's slice or voxel, on the gradient axes."""
        layout, offset_mm = self.layout(readout), np.zeros(3)
        for slab in readout.slabs:
            if layout.recon.shape == (1, 1, 1) or abs(readout.view.axes[2] @ slab.normal) > 0.999:
                offset_mm += np.array(slab.normal) * slab.centre_mm
        return offset_mm

    def position_mm(self, readout: Readout) -> Array:
        return np.asarray(self.centre_mm + self.slice_offset_mm(readout) @ self.axes)

    def is_thin(self, readout: Readout) -> bool:
        """Whether the subject can be taken not to change across the readout's slice."""
        slab = readout.slab
        across = slab and abs(readout.view.axes[2] @ slab.normal) > 0.999 and slab.thickness_mm <= THIN_SLICE_MM
        return bool(across) and self.layout(readout).recon.shape[0] == 1

    def gain_per_mm3(self, readout: Readout) -> float:
        """The receiver's gain, at which a unitary transform gives the magnetisation."""
        recon = self.layout(readout).recon
        return 1 / (math.prod(recon.voxel_mm) * math.sqrt(math.prod(recon.shape)))

    def motion_factors(self, readout: Readout, motion: Motion) -> Array:
        """Per species: what diffusion and flow have done to the signal by the echo."""
        velocities = self.subject.velocities_mm_per_s(motion)
        if not (self.diffusion_mm2_per_s.any() or velocities.any()):
            return np.ones(len(velocities))
        b_value, phase = readout.motion_encoding
        return np.asarray(np.exp(1j * velocities @ (phase @ self.axes) - b_value * self.diffusion_mm2_per_s))

    def delay_error_per_m(self, readout: Readout) -> Array:
        return np.asarray(-readout.gradient_hz_per_m * self.protocol.imperfections.gradient_delay_us * 1e-6)

    def lattice(self, centre_mm: Array, axes: Array, spacing_mm: Sequence[float], half_depth_mm: float) -> Lattice:
        """Cells over all of the subject, since what is outside the field of view aliases into it."""
        reach_mm = np.abs(axes) @ self.subject.half_size_mm + np.abs(axes @ centre_mm)
        reach_mm[2] = min(reach_mm[2], half_depth_mm)
        cells = 2 * np.ceil(reach_mm / spacing_mm).astype(int) + 1
        return Lattice(tuple(cells[::-1].tolist()), np.array(spacing_mm, float), centre_mm, axes)
