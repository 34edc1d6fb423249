"""Access to the reference recordings, which live beside the checkout and not in it."""

from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[3] / "shared"


def shared_path(*parts):
    if not SHARED.is_dir():
        pytest.skip("needs the reference recordings in ../shared", allow_module_level=True)
    return SHARED.joinpath(*parts)
