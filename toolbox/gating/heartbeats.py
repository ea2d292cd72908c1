"""Finds heartbeats and breaths in evenly sampled signals `[channel, sample]`."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal

from mrdnode.toolbox.arrays import Array

_QRS_BAND_HZ = (11.0, 32.0)  # Above the T wave, which flow in the magnet can make taller than the R wave.
_HEART_BAND_HZ = (0.65, 3.0)  # 39 to 180 beats a minute
_BREATH_BAND_HZ = (0.08, 0.6)  # 5 to 36 breaths a minute
_REFRACTORY_S = 0.2  # A heart cannot beat again sooner.
_T_WAVE_S = 0.4  # A lower peak this soon after an R wave is its T wave.
_MOST_TONES = 8  # room for the mains and the first harmonics of the repetition time
_LEAST_PROMINENCE = 3.2  # of R waves over the median of the QRS envelope; noise alone reaches about 2.4


def band_pass(signals: Array, rate_hz: float, low_hz: float, high_hz: float) -> Array:
    """A third-order Butterworth filter, run forwards and backwards so that it delays nothing."""
    sections = scipy.signal.butter(3, [low_hz, min(high_hz, 0.45 * rate_hz)], "bandpass", fs=rate_hz, output="sos")
    padding = min(signals.shape[-1] - 1, round(2 * rate_hz / low_hz))
    return np.asarray(scipy.signal.sosfiltfilt(sections, signals, padtype="even", padlen=padding))


def r_waves(leads: Array, rate_hz: float) -> Array:
    """The samples of the R waves in `leads[lead, sample]`, whichever way up they are; none if they hold no ECG.

    Peaks are sought in the envelope of the QRS band, after Pan and Tompkins, IEEE TBME 32:230 (1985). Each lead counts
    by how far its peaks stand above its own background.
    """
    leads = leads[np.ptp(leads, axis=1) > 0].astype(float)
    if not len(leads) or leads.shape[1] < rate_hz or rate_hz < 2.5 * _QRS_BAND_HZ[1]:
        return np.zeros(0, int)
    # A median removes the spikes of gradient ramps but distorts tones, so each lead is tried with and without.
    despiked = scipy.ndimage.median_filter(leads, size=(1, round(0.016 * rate_hz) | 1), mode="nearest")
    cleaned = np.array([_without_tones(lead, rate_hz) for lead in (*leads, *despiked)])
    bands = band_pass(cleaned, rate_hz, *_QRS_BAND_HZ)
    powers = np.maximum(scipy.ndimage.uniform_filter1d(bands**2, round(0.05 * rate_hz)), 0)
    peaks = np.median(scipy.ndimage.maximum_filter1d(powers, round(2 * rate_hz)), axis=1) + 1e-30
    clarity = peaks / (np.median(powers, axis=1) + 1e-4 * peaks)
    envelope = np.sqrt(clarity**2 / peaks @ powers)
    beats = _tall_peaks(envelope, rate_hz)
    if len(beats) < 2 or np.median(envelope[beats]) < _LEAST_PROMINENCE * np.median(envelope):
        return np.zeros(0, int)
    lead = band_pass(cleaned[clarity.argmax()], rate_hz, 5, 40)
    reach = round(0.05 * rate_hz)
    windows = np.clip(beats[:, None] + np.arange(-reach, reach + 1), 0, len(lead) - 1)
    typical = np.median(lead[windows], axis=0)
    upright = lead[windows] * np.sign(typical[np.abs(typical).argmax()])
    return np.asarray(windows[np.arange(len(beats)), upright.argmax(axis=1)])


def _without_tones(lead: Array, rate_hz: float) -> Array:
    """Subtract lines that stand out from the spectrum around them: the mains, and harmonics of the repetition time."""
    lead = lead - np.median(lead)
    frequencies_hz, power = scipy.signal.periodogram(lead, rate_hz, "hann", scipy.fft.next_fast_len(2 * len(lead)))
    # The heart's own harmonics are about 1 Hz apart, so they set the level and are spared.
    cell = max(round(1.5 / frequencies_hz[1]), 1)
    level = scipy.ndimage.median_filter(np.maximum.reduceat(power, np.arange(0, len(power), cell)), 7, mode="mirror")
    lines = scipy.signal.find_peaks(power, 8 * np.repeat(level, cell)[: len(power)], distance=max(cell // 2, 1))[0]
    lines = lines[frequencies_hz[lines] > 8]
    for line in lines[np.argsort(-power[lines])[:_MOST_TONES]]:
        carrier = np.exp(2j * np.pi * frequencies_hz[line] / rate_hz * np.arange(len(lead)))
        amplitude = (lead - scipy.ndimage.uniform_filter1d(lead, round(2 * rate_hz))) * carrier.conj()
        for _ in range(2):
            amplitude = scipy.ndimage.uniform_filter1d(amplitude, round(2 * rate_hz))
        lead = lead - 2 * (amplitude * carrier).real
    return np.asarray(lead)


def _tall_peaks(envelope: Array, rate_hz: float) -> Array:
    candidates = scipy.signal.find_peaks(np.pad(envelope, 1), distance=_REFRACTORY_S * rate_hz)[0] - 1
    second = round(rate_hz)
    tallest = scipy.ndimage.maximum_filter1d(envelope, 2 * second)[::second]
    usual = scipy.ndimage.median_filter(tallest, 9, mode="mirror")[candidates // second]
    beats: list[int] = []
    for peak in candidates[envelope[candidates] > 0.45 * usual]:
        if not beats or peak - beats[-1] > _T_WAVE_S * rate_hz or envelope[peak] > 1.5 * envelope[beats[-1]]:
            if beats and peak - beats[-1] <= _T_WAVE_S * rate_hz:
                beats.pop()
            beats.append(peak)
        elif envelope[peak] > 0.75 * envelope[beats[-1]]:
            beats.append(peak)
    return np.array(beats, int)


def rhythm(signals: Array, rate_hz: float, band_hz: tuple[float, float]) -> Array:
    """The mixture of the channels that lies most within a band, signed to rise when their sum does.

    Its weights w maximise `‖w·narrow‖² / ‖w·wide‖²`, which is a generalised eigenproblem.
    """
    wide = band_pass(signals, rate_hz, band_hz[0] / 2, rate_hz)
    narrow = band_pass(wide, rate_hz, *band_hz)
    total = wide @ wide.T
    total += np.eye(len(total)) * (1e-3 * np.trace(total) / len(total) + 1e-30)
    mixed = scipy.linalg.eigh(narrow @ narrow.T, total)[1][:, -1] @ narrow
    return np.asarray(mixed * np.sign(mixed @ narrow.sum(axis=0)))


def self_gated_beats(signals: Array, rate_hz: float) -> Array:
    """The fractional samples at which the heart is fullest; none if no heartbeat stands out.

    `signals` are the coils' magnitudes at the centre of k-space: Larson et al., MRM 51:93 (2004). A beat is a whole
    turn of the analytic signal's phase.
    """
    if rate_hz < 2.5 * _HEART_BAND_HZ[1] or signals.shape[1] < 4 * rate_hz:
        return np.zeros(0)
    pulse = rhythm(signals, rate_hz, _HEART_BAND_HZ)
    frequencies_hz, power = scipy.signal.welch(pulse, rate_hz, nperseg=min(len(pulse), round(8 * rate_hz)))
    peak_hz = frequencies_hz[power.argmax()]
    near = np.abs(frequencies_hz - peak_hz) <= 0.2 * peak_hz
    if not (_HEART_BAND_HZ[0] <= peak_hz <= _HEART_BAND_HZ[1] and power[near].sum() > 0.7 * power.sum()):
        return np.zeros(0)
    turns = np.unwrap(np.angle(scipy.signal.hilbert(band_pass(pulse, rate_hz, 0.6 * peak_hz, 1.5 * peak_hz))))
    turns = np.maximum.accumulate(turns) / (2 * np.pi)
    return np.asarray(np.interp(np.arange(np.ceil(turns[0]), turns[-1]), turns, np.arange(len(turns))))


def self_gated_breath(signals: Array, rate_hz: float) -> Array:
    """The depth of breath at each sample, in arbitrary units and of either sign."""
    return rhythm(signals, rate_hz, _BREATH_BAND_HZ)
