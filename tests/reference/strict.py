"""JSON as other programs read it."""

import json

import pytest


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))
