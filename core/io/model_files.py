"""Model files: versioned JSON, read as data from a stranger."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..runtime import limits
from ..runtime.dependencies import VERSION
from ..runtime.errors import CrownwiseError
from ..runtime.json_fields import JsonField, to_json

FORMAT = 1
# Each kind of model, and the algorithm that makes it.
KINDS = {"detector": "traindetector", "biomass": "trainbiomass", "attribute": "trainattribute"}


def write_model(path: str | Path, kind: str, body: Mapping[str, Any]) -> None:
    """Saves a model, one top-level entry a line. Arrays become lists, and NaN becomes null."""
    entries = {"format": FORMAT, "kind": kind, "written_by": f"Crownwise {VERSION}", **body}
    lines = (
        f" {json.dumps(key)}: {json.dumps(to_json(value), allow_nan=False)}" for key, value in entries.items()
    )
    Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def read_model(path: str | Path, kind: str) -> JsonField:
    """Opens a model of one kind. Its contents are checked as they are taken from the entry."""
    path = Path(path)
    cure = f"Give a file that {KINDS[kind]} wrote."
    try:
        if path.stat().st_size > limits.MAX_MODEL_BYTES:
            raise CrownwiseError(
                f"{path.name} is over the {limits.MAX_MODEL_BYTES // 10**6} MB of a model. {cure}"
            )
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise CrownwiseError(
            f"The model {path.name} could not be opened ({error.strerror}). {cure}"
        ) from None
    except (ValueError, RecursionError):
        raise CrownwiseError(f"{path.name} is damaged, or is not a Crownwise model. {cure}") from None
    if not isinstance(content, dict) or "format" not in content:
        raise CrownwiseError(f"{path.name} is not a Crownwise model. {cure}")
    model = JsonField(content, path.name)
    if model["format"].integer(1) > FORMAT:
        raise CrownwiseError(f"{path.name} was written by a newer Crownwise. Update the plugin to open it.")
    if (found := model["kind"].text(KINDS)) != kind:
        raise CrownwiseError(f"{path.name} is a model from {KINDS[found]}, which does not fit here. {cure}")
    return model
