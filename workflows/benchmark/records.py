"""The benchmark's JSON files."""

import json
from pathlib import Path
from typing import Any

_HEADER = {"format": "toast_pairdiff.benchmark", "version": 1}


def write_record(path: Path, record: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps({**_HEADER, **record}, indent=1))
    partial.replace(path)


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text())
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not JSON: {error}") from None
    if not isinstance(record, dict) or {key: record.pop(key, None) for key in _HEADER} != _HEADER:
        raise ValueError(f"{path} is not a benchmark file of version {_HEADER['version']}")
    return record
