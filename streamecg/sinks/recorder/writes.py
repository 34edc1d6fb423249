"""Writes that can be tried again after a failure, because each names its place in its file."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Literal, NamedTuple

_FLAGS = os.O_WRONLY | getattr(os, "O_BINARY", 0)


class Write(NamedTuple):
    """An "append" is undone if it fails, a "patch" keeps the length, and "whole" is atomic."""

    how: Literal["append", "patch", "whole"]
    name: str
    content: bytes
    offset: int = 0

    def perform(self, folder: Path) -> None:
        if self.offset == 0 and self.how != "patch":
            folder.mkdir(parents=True, exist_ok=True)
        if self.how == "whole":
            # Not synced: a ward that starts would wait seconds for that, and a kill needs none.
            (partial := folder / ".partial").write_bytes(self.content)
            partial.replace(folder / self.name)
            return
        # A file that was deleted meanwhile must fail, and not come back with a hole in it.
        flags = _FLAGS | (os.O_CREAT if self.offset == 0 else 0)
        descriptor = os.open(f"{folder}/{self.name}", flags, 0o666)
        try:
            if self.offset:
                os.lseek(descriptor, self.offset, os.SEEK_SET)
            rest = memoryview(self.content)
            while rest:
                rest = rest[os.write(descriptor, rest) :]
        except OSError:
            if self.how == "append":
                with contextlib.suppress(OSError):
                    os.ftruncate(descriptor, self.offset)
            raise
        finally:
            os.close(descriptor)
