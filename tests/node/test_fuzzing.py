"""Damaged input gives a result or a refusal in our own words. MRDNODE_FUZZ=20 tries twenty times as much."""

import os
import re

import pytest

from mrdnode.core import MrdnodeError
from support import fuzzing

ROUNDS = {
    fuzzing.wire_messages: 500,
    fuzzing.header: 150,
    fuzzing.chain: 400,
    fuzzing.gadgetron_config: 200,
    fuzzing.parameters: 500,
    fuzzing.settings: 800,
    fuzzing.whole_scan: 100,
}


@pytest.mark.parametrize("share", [0.1, pytest.param(float(os.environ.get("MRDNODE_FUZZ", 1)), marks=pytest.mark.slow)])
@pytest.mark.parametrize("target", ROUNDS, ids=lambda target: target.__name__)
def test_no_crash_and_no_foreign_error(target, share):
    rounds, refusals = round(share * ROUNDS[target]), {}
    for seed in range(rounds):
        try:
            fuzzing.attempt(target, seed)
        except MrdnodeError as error:
            refusals[seed] = str(error)
    # The runner wraps whatever a gadget raises, and names its type.
    assert {seed: text for seed, text in refusals.items() if re.search(r"\w(Error|Warning): ", text)} == {}
    assert rounds < 50 or 0 < len(refusals) < rounds, "the damage is too mild or too heavy to test anything"
