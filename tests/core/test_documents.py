import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from mrdnode.core import ChainError
from mrdnode.core.documents import decode, parse_document
from mrdnode.core.standard import elapsed_ms

words = st.text("abcxyz_", min_size=1, max_size=6)
trees = st.recursive(
    st.one_of(words, st.integers(-(10**9), 10**9), st.booleans(), st.floats(-1e6, 1e6)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=3),
    max_leaves=8,
)


@given(trees, st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]), st.booleans())
def test_what_pyyaml_writes_is_read_back_however_it_was_saved(tree, encoding, crlf):
    text = yaml.safe_dump({"key": tree}).replace("\n", "\r\n" if crlf else "\n")
    assert parse_document(decode(text.encode(encoding), "f"), "f").value == {"key": tree}


@given(st.text("ab1,:-[]{}&*!|>'\"#\n\t ?%", max_size=30))
def test_any_text_is_read_or_refused_by_name(text):
    try:
        outcome = parse_document(text, "f.yaml").name
    except ChainError as error:
        outcome = str(error)
    assert outcome.startswith("f.yaml")


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("a: 1\nb:\n\tc: 2", "f:3: .*tab"),
        ("a: 1\na: 2", "f:2: 'a' is given twice"),
        ("a: 1\nb: {c: 0,5}", "f:2: .*decimal comma"),
        ("a: &a [*a]", "nested too deeply"),
    ],
)
def test_faults_have_a_line(text, problem):
    with pytest.raises(ChainError, match=problem):
        parse_document(text, "f")


def test_numbers_as_people_write_them():
    assert parse_document("[1e-3, 010, off, .5, '7']", "f").value == [0.001, 10, "off", 0.5, "7"]


def test_time_runs_on_across_midnight():
    assert elapsed_ms(2, 86_400_000 // 2.5 - 2) == 10
    assert elapsed_ms(0, 4) == -10


def test_no_break_spaces_of_a_pasted_file_count_as_spaces():
    text = "steps:\n\xa0\xa0-\xa0frames:\xa0{views:\xa034,\xa0a: x\xa0y}"
    assert parse_document(text, "it").value == {"steps": [{"frames": {"views": 34, "a": "x\xa0y"}}]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [("```yaml\na: 1\n```", "fence of Markdown"), (r'a: "C:\U7fffffff"', "backslash"), (r'a: "scans\0"', "backslash")],
)
def test_slips_of_pasting_and_quoting_are_named(text, cause):
    with pytest.raises(ChainError, match=cause):
        parse_document(text, "it")
