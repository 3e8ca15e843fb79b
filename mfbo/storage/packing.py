"""Long lists of floats in a study's file: exact, and in half the space of their text or less."""

import base64
import json
import zlib
from typing import Any

import numpy as np

_KEY, _SHORTEST = "$floats", 64  # a shorter list stays readable


def dumps(outputs: Any) -> str:
    """Return a run's outputs as JSON."""
    return json.dumps(_packed(outputs))


def loads(text: str) -> Any:
    return json.loads(text, object_hook=_unpacked)


def _packed(value: Any) -> Any:
    if isinstance(value, dict):
        # A user's own key of that name, or of its longer forms, gains a sign, and loses it again.
        return {"$" * _is_ours(key) + key: _packed(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    if len(value) < _SHORTEST or any(type(item) is not float for item in value):
        return list(map(_packed, value))
    # Neighbours share their leading bytes, which compress only if they stand together.
    by_byte = np.array(value, "<f8").view(np.uint8).reshape(-1, 8).T
    return {_KEY: base64.b64encode(zlib.compress(by_byte.tobytes())).decode()}


def _unpacked(fields: dict[str, Any]) -> Any:
    if fields.keys() != {_KEY}:
        return {key[_is_ours(key) and key != _KEY :]: item for key, item in fields.items()}
    by_byte = np.frombuffer(zlib.decompress(base64.b64decode(fields[_KEY])), np.uint8)
    return by_byte.reshape(8, -1).T.copy().view("<f8").ravel().tolist()


def _is_ours(key: str) -> bool:
    return key.startswith("$") and key.lstrip("$") == _KEY[1:]
