"""The synthetic patient as a source: `synthetic://?heart_rate=70`."""

from __future__ import annotations

import itertools
from collections.abc import AsyncGenerator
from typing import Annotated
from urllib.parse import parse_qs, urlsplit

import msgspec

from streamecg.names import check_subject
from streamecg.sources.pacing import Pacer
from streamecg.streams.source import Message, Notice, Opened, Samples, Source, StreamFormat
from streamecg.streams.urls import parse_options
from streamecg.synthetic import Likeness, Patient
from streamecg.synthetic.script import Rate, Settings, parse_script

_CHUNK_S = 0.04


class _Options(Settings, frozen=True):
    heart_rate: Rate | None = None
    fs: float = 250.0
    leads: str = "II"
    seed: int = 0
    script: str = ""
    repeat_s: float | None = None
    likeness: str | None = None
    speed: Annotated[str, msgspec.Meta(pattern=r"^(max|\d+\.?\d*)$")] = "1"
    subject: str = "synthetic"


class SyntheticSource(Source):
    """Plays `patient` for ever, at `speed` times real time; None is full speed."""

    subject: str

    def __init__(
        self, patient: Patient, *, subject: str = "synthetic", speed: float | None = 1.0
    ) -> None:
        check_subject(subject)
        self.patient = patient
        self.subject = subject
        self.live = speed is not None
        self._pacer = Pacer(speed)

    async def messages(self) -> AsyncGenerator[Message, None]:
        fs = self.patient.fs
        form = StreamFormat(fs, "mV", self.patient.leads, highpass_hz=0.0, reports_lead_off=True)
        yield Opened(self.subject, form)
        yield Notice(self.subject, "connected", "a synthetic patient")
        count = max(1, round(fs * min(1.0, _CHUNK_S * (self._pacer.speed or 1 / _CHUNK_S))))
        for sent in itertools.count(count, count):
            await self._pacer.wait_until(sent / fs)
            yield Samples(self.subject, self.patient.read(count).reshape(count, -1))


def from_url(url: str, subject: str | None = None) -> Source:
    """Take `Patient`'s keywords from the query, with `heart_rate` for `heart_rate_bpm`."""
    options = parse_options(url, _Options)
    # Only what the URL names may override a likeness.
    named = parse_qs(urlsplit(url).query).keys() & Settings.__struct_fields__
    settings = {name: getattr(options, name) for name in named}
    if options.heart_rate is not None:
        settings["heart_rate_bpm"] = options.heart_rate
    patient = Patient(
        options.fs,
        leads=options.leads.split(","),
        seed=options.seed,
        script=parse_script(options.script.replace("heart_rate:", "heart_rate_bpm:")),
        repeat_s=options.repeat_s,
        likeness=None if options.likeness is None else Likeness.load(options.likeness),
        **settings,
    )
    speed = None if options.speed == "max" else float(options.speed)
    return SyntheticSource(patient, subject=subject or options.subject, speed=speed)
