"""Whether the installed version accepts the configuration of the service that is running.

The package's scripts ask this before they restart it. The file is the one on the daemon's command
line. It is read as the daemon's user, so that a key file which that user cannot read counts too.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from mcmrpd.config.files import ConfigError
from mcmrpd.config.schema import DEFAULT_PATH
from mcmrpd.daemon.service import read_configuration


def configuration_of(process: Path) -> Path:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--config", default=DEFAULT_PATH)
    words = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
    return (process / "cwd").readlink() / str(parser.parse_known_args(words)[0].config)


def become_user_of(process: Path) -> None:
    lines = (line.partition(":") for line in (process / "status").read_text().splitlines())
    status = {name: value.split() for name, _, value in lines}
    os.setgroups([int(each) for each in status["Groups"]])
    os.setgid(int(status["Gid"][0]))
    os.setuid(int(status["Uid"][0]))


def main() -> int:
    question = ["systemctl", "show", "--value", "--property=MainPID", "mcmrpd.service"]
    pid = int(subprocess.check_output(question))
    if pid == 0:
        return 0
    process = Path(f"/proc/{pid}")
    path = configuration_of(process)
    become_user_of(process)
    try:
        read_configuration(path)
    except ConfigError as error:
        print(f"mcmrpd: {error}", file=sys.stderr)
        return os.EX_CONFIG
    return 0


if __name__ == "__main__":
    sys.exit(main())
