"""Reports as JSON."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ltp_hpc.io.atomic import atomic_path

FORMAT_VERSION = 1


def write_report(path: str | Path, report: Mapping[str, Any]) -> None:
    """Strict JSON, with `null` for a figure that does not exist. Call it on one rank."""
    text = json.dumps(
        {"format_version": FORMAT_VERSION, **report}, indent=2, allow_nan=False, default=lambda x: x.tolist()
    )
    with atomic_path(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")
