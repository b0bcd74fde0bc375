"""mcmrpd: a multicast routing daemon that gives each DiffServ class its own tree."""

import argparse
import asyncio
import sys
from collections.abc import Sequence
from pathlib import Path

from mcmrpd import __version__
from mcmrpd.config.files import ConfigError
from mcmrpd.config.schema import DEFAULT_PATH
from mcmrpd.daemon import logs
from mcmrpd.daemon.service import Service, read_configuration
from mcmrpd.linux.errors import KernelError

_SIGNALS = """signals:
  SIGHUP   reload the configuration
  SIGTERM  withdraw from the domain, and leave the kernel as it was found
  SIGUSR1  exit, and leave the kernel forwarding for the next daemon to adopt"""


def parser() -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(
        prog="mcmrpd",
        description=__doc__,
        epilog=_SIGNALS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = made.add_argument
    add("--config", type=Path, default=DEFAULT_PATH, metavar="FILE", help="default: %(default)s")
    add("--check", action="store_true", help="check the configuration and exit; needs no root")
    add("--log-level", choices=("debug", "info", "warning", "error"), default="info")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return made


def main(words: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(words)
    logs.set_up(arguments.log_level)

    async def serve() -> None:
        await Service(arguments.config, *read_configuration(arguments.config)).run()

    try:
        if arguments.check:
            read_configuration(arguments.config, must_read_keys=False)
            print(f"{arguments.config}: OK")
        else:
            asyncio.run(serve())
    except (ConfigError, KernelError) as error:
        print(f"mcmrpd: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1
    return 0
