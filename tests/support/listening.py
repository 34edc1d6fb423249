"""Reads a live source in the background, for tests that act while it runs."""

import asyncio
import contextlib

from streamecg.sources import open_source
from streamecg.streams.source import Samples
from tests.support.wire import Heard


class Listener(Heard):
    @property
    def count(self):
        return sum(len(samples.values) for samples in self.of(Samples))

    async def until(self, condition, timeout_s=60):
        async with asyncio.timeout(timeout_s):
            while not condition():
                assert not self.task.done(), self.task.result()
                await asyncio.sleep(0.02)

    async def complaint(self):
        await self.until(lambda: self.notices("lost"))
        return self.notices("lost")[0]


@contextlib.asynccontextmanager
async def listening(url):
    source, listener = open_source(url), Listener()

    async def read():
        async with contextlib.aclosing(source.messages()) as messages:
            async for message in messages:
                listener.messages.append(message)

    listener.task = asyncio.create_task(read())
    try:
        yield listener
    finally:
        listener.task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await listener.task
