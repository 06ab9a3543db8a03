"""Where cached solves and compiled code live."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """`TORCHPOD_CACHE`, or the user's cache folder. It may not exist, and may not be writable."""
    chosen = os.environ.get("TORCHPOD_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("torchpod")
