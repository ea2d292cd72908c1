"""FIRE's JSON parameters, as people save them: after a byte-order mark, with comments, with a comma too many."""

import json
import re
from typing import Any

from mrdnode.core.errors import ChainError

# A string or a comment that never ends runs to the end of the text, so that nothing is searched twice.
_STRING = r'"(?:[^"\\]|\\.?)*+(?:"|\Z)'
_COMMENT = r"(?://|#)[^\r\n]*+|/\*.*?(?:\*/|\Z)"
_START = re.compile(rf"(?:[\s\ufeff]|{_COMMENT})*+\{{", re.DOTALL)
_STRING_OR_COMMENT = re.compile(rf"({_STRING})|{_COMMENT}|[\ufeff\xa0]", re.DOTALL)
_STRING_OR_LAST_COMMA = re.compile(rf"({_STRING})|,(?=\s*+[}}\]])", re.DOTALL)
_KEY = re.compile(r"""["'“”]parameters["'“”]\s*+:""", re.IGNORECASE)


def is_parameters(text: str) -> bool:
    """Whether a client's text is meant as parameters, be it valid or not. Other texts are lines for a log."""
    return bool(_START.match(text) or _KEY.search(text))


def read_parameters(text: str) -> dict[str, Any]:
    """The whole object, whose member `parameters` holds the settings."""
    for pattern in (_STRING_OR_COMMENT, _STRING_OR_LAST_COMMA):
        # Blanks keep the lines and columns of an error true.
        text = pattern.sub(lambda found: found[1] or re.sub(r"[^\n]", " ", found[0]), text)
    try:
        whole = json.loads(text, object_pairs_hook=_with_plain_keys)
    except (ValueError, RecursionError) as error:
        raise ChainError(f"the parameters after the header are not valid JSON: {error}") from error
    if not (isinstance(whole, dict) and isinstance(whole.get("parameters") or {}, dict)):
        raise ChainError('the parameters after the header should have the form {"parameters": {"KEY": VALUE}}')
    return whole


def _with_plain_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Of a key that is given twice the last value counts, as in FIRE. Spaces around a key are slips."""
    return {key.strip(): value for key, value in pairs}
