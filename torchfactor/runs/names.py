"""Names that are safe for a file or a tag, and fingerprints."""

import hashlib
import json
import re
from typing import Any

_LONGEST_NAME = 120  # bytes; file systems allow 255
_DEVICE_NAMES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def digest(value: Any) -> str:
    """Return a short fingerprint of plain data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:8]


def safe_name(name: object) -> str:
    """Make a file name or a TensorBoard tag. A name that loses characters gains a fingerprint of itself."""
    text = str(name).replace(" ", "_")
    clean = re.sub(r"[^\w.,=+-]+", "_", text).strip(".").lstrip("-")
    clean = clean.encode()[:_LONGEST_NAME].decode(errors="ignore")
    if clean and clean == text and not _DEVICE_NAMES.match(clean):
        return clean
    return f"{clean.replace('.', '_')}_{digest(str(name))}"
