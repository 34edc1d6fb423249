"""Blocking work that may never return, kept off the event loop."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

THREAD_NAME = "streamecg"
Result = TypeVar("Result")


def in_thread(work: Callable[..., Result], *arguments: object) -> asyncio.Future[Result]:
    """Like `asyncio.to_thread`, but work that hangs fills no pool and cannot prevent an exit."""
    outcome: Future[Result] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work(*arguments))
        except (SystemExit, KeyboardInterrupt, StopIteration) as error:
            # Awaited as they are, these would end the event loop or never arrive.
            outcome.set_exception(RuntimeError(f"it raised {error!r}"))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name=THREAD_NAME, daemon=True).start()
    return asyncio.wrap_future(outcome)
