"""The keys under `[bidirectional]`. docs/configuration.md describes each."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from mcmrpd.config import values


class Range(values.Table):
    groups: values.Groups
    klass: values.Name | None = Field(None, alias="class")


class Sender(values.AboutStreams):
    rate: values.RateBps
    police: bool = False


class Bidirectional(values.Table):
    ranges: list[Range] = Field([], alias="range", max_length=1024)
    senders: list[Sender] = Field([], alias="sender", max_length=4096)
    search_ttl: int = Field(2, ge=0, le=16)
    search_time: Annotated[float, values.seconds("10ms", "10s")] = values.written("250ms")
    timeout: Annotated[float, values.seconds("100ms", "1min")] = values.written("1s")
    retry_interval: Annotated[float, values.seconds("1s", "1h")] = values.written("10s")
    refresh_interval: Annotated[float, values.seconds("1s", "1h")] = values.written("10s")

    @model_validator(mode="after")
    def _check(self) -> Self:
        prefixes = [each.groups for each in self.ranges]
        for number, groups in enumerate(prefixes):
            if groups in prefixes[:number]:
                raise values.MistakeError(("range", number, "groups"), f"{groups} is listed twice")
        return self
