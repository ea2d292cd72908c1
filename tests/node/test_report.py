import numpy as np
import pytest

from support import phantoms
from support.browser import page_in_chromium
from support.commands import mrdnode
from support.scans import RawScan, cartesian_lines, xsd

HOSTILE = "</script><script>document.title='run'</script><img src=x onerror=\"document.title='run'\">"
DRIVER = """ready.then(async () => {{
  const click = (x, y) => {{
    const box = $("image").getBoundingClientRect();
    return $("image").onclick({{clientX: box.left + x * box.width, clientY: box.top + y * box.height}});
  }};
  const slide = (id, value) => {{ $(id).value = value; $(id).dispatchEvent(new Event("input")); }};
  const grey = (x, y) => $("image").getContext("2d").getImageData(x, y, 1, 1).data[0];
  const found = {{}};
  {}
  return found;
}})"""


@pytest.fixture
def browse(tool, tmp_path):
    """Runs some script in a file's report, in Chromium, and gives what that put in `found`."""

    def run(file, script):
        page = tmp_path / "page.html"
        mrdnode("report", file, "-o", page, "--force")
        with page_in_chromium(tool("chromium"), page, tmp_path / "profile") as call:
            answer = call("Runtime.evaluate", expression=DRIVER.format(script), awaitPromise=True, returnByValue=True)
        assert "exceptionDetails" not in answer
        return answer["result"]["value"]

    return run


def test_scrolling_playing_windowing_and_a_time_curve(browse, tmp_path):
    scan, truth = RawScan((24, 32), step_1=24, repetition=4, slice=2), phantoms.picture((24, 32))
    scan.header.measurementInformation = xsd.measurementInformationType(
        patientPosition=xsd.patientPositionType.HFS, protocolName=HOSTILE
    )
    for repetition, number in np.ndindex(4, 2):
        for line, data in enumerate(cartesian_lines((24, 32)) * (1 + repetition + 4 * number)):
            scan.add(
                data, step_1=line, repetition=repetition, slice=number, acquisition_time_stamp=1 + 200 * repetition
            )
    mrdnode("recon", scan.save(tmp_path / "raw"), "-o", tmp_path / "images.h5")
    found = browse(
        tmp_path / "images.h5",
        """slide("white", 65535); slide("axis-slice", 1); found.grey = grey(11, 15);
        slide("white", 1000); found.windowed = grey(11, 15);
        await click(11.5 / 32, 15.5 / 24); found.curve = $("curve").points;
        $("image").dispatchEvent(new WheelEvent("wheel", {deltaY: 1})); found.scrolled = $("axis-repetition").value;
        $("play").click(); while (at.repetition == 1) await new Promise(done => setTimeout(done, 10));
        $("play").click();
        found.played = $("axis-repetition").value; found.title = document.title; found.text = $("rows").textContent;""",
    )
    assert found["grey"] == pytest.approx(255 * 5 / 8 * truth[15, 11] / truth.max(), abs=1)
    assert np.array(found["curve"]) == pytest.approx(
        np.column_stack([[0, 0.5, 1, 1.5], truth[15, 11] * np.arange(5, 9)]), abs=1e-3
    )
    assert (found["windowed"], found["scrolled"], found["title"]) == (255, "1", "images.h5")
    assert found["played"] != "1"
    assert HOSTILE in found["text"]


@pytest.mark.slow
def test_a_pixel_of_a_map_shows_its_spectrum(browse, tmp_path):
    mrdnode(
        "scan", "spectroscopy", "-o", tmp_path / "raw.h5", "--set=sequence.echo_steps=64", "--set=sequence.matrix=12"
    )
    mrdnode("recon", tmp_path / "raw.h5", "-o", tmp_path / "maps.h5")
    ppm, level = np.transpose(
        browse(tmp_path / "maps.h5", "await click(0.4, 0.7); found.curve = $('curve').points;")["curve"]
    )
    assert ppm[level.argmax()] == pytest.approx(2.01, abs=0.07)


@pytest.mark.slow
def test_raw_data_get_their_plots(browse, tmp_path):
    mrdnode("scan", "gated-mra", "-o", tmp_path / "raw.h5", "--set=sequence.matrix=16", "--set=sequence.frames=4")
    found = browse(
        tmp_path / "raw.h5",
        "for (const image of document.images) { await image.decode(); found[image.alt] = image.naturalWidth; }",
    )
    assert found == dict.fromkeys(["Sampling", "Coil noise", "ECG and triggers"], 990)
