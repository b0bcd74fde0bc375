"""The targets of fuzzing.py under atheris: `make fuzz`."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["mcmrpd"], exclude=["mcmrpd.lab", "mcmrpd.config"]):
    from tests.fuzzing import SAMPLES, WAYS, Victim, decode_everything

victims = [Victim()]


def target(data):
    decode_everything(data[1:])
    if victims[0].counter % 500 == 499:
        victims.pop().look()
        victims.append(Victim())
    victims[0].hear(WAYS[sum(data[:1]) % len(WAYS)], data[1:])


corpus = Path(tempfile.mkdtemp(prefix="mcmrpd-corpus-"))
for number, sample in enumerate(SAMPLES):
    for way in range(len(WAYS)):
        (corpus / f"{number}-{way}").write_bytes(bytes([way]) + sample)
atheris.Setup([*sys.argv, f"-artifact_prefix={corpus}/", str(corpus)], target)
atheris.Fuzz()
