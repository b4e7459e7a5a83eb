"""The table of a checkpoint's names keeps step with the classes that it saves."""

from dataclasses import fields

import pytest

from fire_is._sampler.record_names import RECORD_KINDS

REBUILT = {"pool"}  # from the evaluations and the earlier states


@pytest.mark.parametrize("name", RECORD_KINDS)
def test_every_attribute_has_a_saved_name(name):
    kind = RECORD_KINDS[name]
    attributes = {field.name for field in fields(kind.holder) if field.init}
    assert sorted(kind.attributes.values()) == sorted(attributes - REBUILT)
