"""The keys under `[bidirectional]`. docs/bidirectional.md describes each."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from mcmrpd.config.values import (
    Groups,
    MistakeError,
    Name,
    RateBps,
    Sources,
    Table,
    seconds,
    written,
)


class Range(Table):
    groups: Groups
    klass: Name | None = Field(None, alias="class")


class Sender(Table):
    groups: Groups = written("224.0.0.0/4")
    sources: Sources | None = None
    rate: RateBps


class Bidirectional(Table):
    ranges: list[Range] = Field([], alias="range", max_length=1024)
    senders: list[Sender] = Field([], alias="sender", max_length=4096)
    search_ttl: int = Field(2, ge=0, le=16)
    search_time: Annotated[float, seconds("10ms", "10s")] = written("250ms")
    timeout: Annotated[float, seconds("100ms", "1min")] = written("1s")
    retry_interval: Annotated[float, seconds("1s", "1h")] = written("10s")
    refresh_interval: Annotated[float, seconds("1s", "1h")] = written("10s")

    @model_validator(mode="after")
    def _check(self) -> Self:
        prefixes = [each.groups for each in self.ranges]
        for number, groups in enumerate(prefixes):
            if groups in prefixes[:number]:
                raise MistakeError(("range", number, "groups"), f"{groups} is listed twice")
        return self
